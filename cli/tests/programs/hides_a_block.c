/* Hides the only pointers to a few blocks, leaks 256 MiB of blocks of their size, and prints
 * whether they are intact. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { HIDDEN = 16, REQUESTS = 256 * 1024, BLOCK_BYTES = 1000 };

static volatile uintptr_t inverted[HIDDEN];

int main(void) {
    for (int index = 0; index < HIDDEN; index++)
        inverted[index] = ~(uintptr_t)memset(malloc(BLOCK_BYTES), 'h', BLOCK_BYTES);
    for (int request = 0; request < REQUESTS; request++) {
        char *volatile leaked = malloc(BLOCK_BYTES);
        memset(leaked, 'x', BLOCK_BYTES);
    }
    int intact = 0;
    for (int index = 0; index < HIDDEN; index++) intact += *(char *)~inverted[index] == 'h';
    puts(intact == HIDDEN ? "intact" : "reused");
    return 0;
}
