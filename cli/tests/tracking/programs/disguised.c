/* Keeps blocks only by disguised pointers while it leaks, and says whether they survived.
 * Arguments: how the blocks are made, and the MiB to leak. */
#include "shared.h"

#ifndef DEPTH
#define DEPTH 10
#endif

enum { BLOCKS = 100, SIZE = 40 };
static uintptr_t disguised[BLOCKS];

/* At -O2 this jumps to malloc, and leaves no frame. */
static FRAME void *by_tail_call(size_t size) { return malloc(size); }

static FRAME void *resize(void *block, size_t size) {
    block = realloc(block, size);
    USE(block);
    return block;
}

static FRAME void *descend(int depth) {
    void *block = depth ? descend(depth - 1) : malloc(SIZE);
    USE(block);
    return block;
}

static FRAME void *from_afar(void) {
    void *block = descend(DEPTH);
    USE(block);
    return block;
}

static FRAME void hide(const char *how, int index) {
    char **block = !strcmp(how, "tail")    ? by_tail_call(SIZE)
                   : !strcmp(how, "moved") ? resize(from_afar(), 5000)
                   : !strcmp(how, "grown") ? resize(from_afar(), SIZE + 1)
                                           : from_afar();
    block[1] = strdup("only the block points here");
    disguised[index] = ~(uintptr_t)block;
}

int main(int count, char **arguments) {
    REQUIRE(count == 3);
    for (int i = 0; i < BLOCKS; i++) hide(arguments[1], i);
    wipe_stack();
    for (long i = 0; i < atol(arguments[2]) * 1024; i++) USE(memset(malloc(1024), 0x55, 1024));
    for (int i = 0; i < BLOCKS; i++) {
        char **block = (char **)~disguised[i];
        REQUIRE(!strcmp(block[1], "only the block points here"));
        USE(resize(block, 9000));
    }
    puts("intact");
    return 0;
}
