// An allocator that takes glibc's place, and never reuses anything.
#include <stddef.h>
#include <string.h>
#include <sys/mman.h>

void *malloc(size_t size) {
    static char *room;
    if (!room) room = mmap(NULL, 1L << 28, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    size_t *header = (size_t *)__sync_fetch_and_add(&room, (size + 31) & -16);
    return header[1] = size, header + 2;
}

size_t malloc_usable_size(void *block) { return ((size_t *)block)[-1]; }
void *calloc(size_t count, size_t size) { return malloc(count * size); }
void free(void *block) { (void)block; }

void *realloc(void *block, size_t size) {
    size_t kept = block ? malloc_usable_size(block) : 0;
    return memcpy(malloc(size), block, kept < size ? kept : size);
}
