/* Passes for jemalloc, and aborts on a block that is not its own, as that would. With -DUSER this is
 * instead a library that calls it from a constructor and through a table, and with -DTCMALLOC a
 * part of tcmalloc. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

void *mallocx(size_t size, int flags);
void sdallocx(void *block, size_t size, int flags);

#ifdef USER
void *early_block;
void *(*const stored_mallocx)(size_t, int) = mallocx;
void (*copied_sdallocx)(void *, size_t, int);

__attribute__((constructor)) static void start(void) {
    early_block = mallocx(40, 0);
    copied_sdallocx = sdallocx;
}

void *make(size_t size) { return mallocx(size, 0); }
void take(void *block) { free(block); }

#ifdef IN_CODE
__asm__(".text; .globl mallocx_in_code; mallocx_in_code: .quad mallocx");
#endif
#elif defined TCMALLOC
void tc_free(void) { abort(); }
void tc_malloc_size(void) { abort(); }
void _ZN22TCMallocImplementation16GetAllocatedSizeEPKv(void) { _Exit(1); }
void (*const _ZTV22TCMallocImplementation[])(void) = {_ZN22TCMallocImplementation16GetAllocatedSizeEPKv};
#else
static _Alignas(16) char heap[512 << 20];
static size_t used;
int own_blocks;

size_t sallocx(const void *block, __attribute__((unused)) int flags) {
    if ((uintptr_t)block - (uintptr_t)heap >= used) abort();
    return ((const size_t *)block)[-1];
}

void *mallocx(size_t size, __attribute__((unused)) int flags) {
    size_t *block = (size_t *)(heap + used + 16);
    used += (size + 31) & -16, own_blocks++;
    return block[-1] = size, block;
}

void dallocx(void *block, int flags) { sallocx(block, flags), own_blocks--; }
void sdallocx(void *block, __attribute__((unused)) size_t size, int flags) { dallocx(block, flags); }
void *malloc(size_t size) { return mallocx(size, 0); }
void free(void *block) { dallocx(block, 0); }
void *_Znwm(size_t size) { return mallocx(size, 0); }
void _ZdlPv(void *block) { dallocx(block, 0); }

int mallctl(const char *name, void *old, ...) {
    if (strcmp(name, "opt.narenas") != 0) abort();
    return *(unsigned *)old = 1, 0;
}
#endif
