/* Built under several names for INNER, so that libraries of one layout can be told apart. */
#include "shared.h"

static FRAME void *INNER(size_t size) {
    void *block = calloc(1, size);
    USE(block);
    return block;
}

void *plugin_make(size_t size) {
    void *block = INNER(size);
    USE(block);
    return block;
}
