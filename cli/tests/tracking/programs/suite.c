/* `suite NAME=COUNT...` stands for a test suite, in which each named function leaks so often. */
#include "shared.h"

static FRAME void *xmalloc(size_t size) {
    void *block = calloc(1, size);
    USE(block);
    return block;
}

static FRAME void *new_body(void) {
    void *body = xmalloc(1000);
    USE(body);
    return body;
}

static FRAME void parse(void) {
    void **head = xmalloc(16);
    *head = new_body();
    USE(head);
}

static FRAME void render(void) {
    void **head = xmalloc(32);
    *head = new_body();
    USE(head);
}

static FRAME void connect_once(void) { USE(xmalloc(100)); }

#ifdef REFACTORED
static FRAME void repeat(void (*test)(void), int count) {
#else
static FRAME void run_test(void (*test)(void), int count) {
#define repeat run_test
#endif
    for (int i = 0; i < count; i++) test(), wipe_stack();
}

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        void (*test)(void) = argv[i][0] == 'p' ? parse : argv[i][0] == 'r' ? render : connect_once;
        repeat(test, atoi(strchr(argv[i], '=') + 1));
    }
    wipe_stack();
}
