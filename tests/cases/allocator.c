/* The malloc family behaves as glibc's does. Each scenario leaks at its end, which shows that the
 * heap is still sound. */
#include "scenario.h"
#include <malloc.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t), *__libc_valloc(size_t), *__libc_pvalloc(size_t);
void __libc_free(void *);

static volatile size_t most = SIZE_MAX;
static bool is_aligned(const void *block, size_t alignment) {
    return opaque(block) && (uintptr_t)opaque(block) % alignment == 0;
}
static void leak_some(void) { leak(64); }
#define FAILS(call, error) (errno = 0, !opaque(call) && *(volatile int *)&errno == (error))

SCENARIO(zero_sizes) {
    void *aligned = NULL;
    REQUIRE(posix_memalign(&aligned, 64, 0) == 0);
    void *blocks[] = {malloc(0),        malloc(0),
                      calloc(0, 8),     calloc(8, 0),
                      realloc(NULL, 0), reallocarray(NULL, 0, 0),
                      memalign(64, 0),  aligned_alloc(64, 0),
                      valloc(0),        pvalloc(0),
                      aligned};
    for (size_t i = 0; i < COUNT(blocks); i++) {
        REQUIRE(is_aligned(blocks[i], 16));
        for (size_t j = 0; j < i; j++) REQUIRE(opaque(blocks[i]) != opaque(blocks[j]));
    }
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    REQUIRE(!opaque(realloc(filled(10, 0), 0)) && !opaque(reallocarray(filled(10, 0), 0, 8)));
    free(opaque(NULL));
    REQUIRE(malloc_usable_size(NULL) == 0);
    hold_on_stack(leak_some);
}

SCENARIO(impossible_sizes) {
    char *kept = victim(0);
    void *untouched = kept;
    size_t sizes[] = {most, most - 1, most - 15, most - PAGE, most - MIB, most / 2 + 1, most / 2, most >> 8};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size_t size = sizes[i];
        REQUIRE(FAILS(malloc(size), ENOMEM) && FAILS(calloc(1, size), ENOMEM));
        REQUIRE(FAILS(realloc(opaque(kept), size), ENOMEM) && FAILS(reallocarray(opaque(kept), size, 1), ENOMEM));
        REQUIRE(FAILS(memalign(MIB, size), ENOMEM) && FAILS(aligned_alloc(64, size), ENOMEM));
        REQUIRE(FAILS(valloc(size), ENOMEM) && FAILS(pvalloc(size), ENOMEM));
        REQUIRE(posix_memalign(&untouched, PAGE, size) == ENOMEM && untouched == kept);
    }
    /* These products wrap round to small numbers. */
    REQUIRE(FAILS(calloc(most / 2 + 2, 2), ENOMEM) && FAILS(reallocarray(opaque(kept), most / 4 + 2, 4), ENOMEM));
    hold_on_stack(leak_some);
    REQUIRE(intact(kept, 0));
}

SCENARIO(alignments) {
    for (size_t alignment = 1; alignment <= 64 * MIB; alignment *= 2)
        for (size_t size = 1; size < 2 * MIB; size = size * 7 + 1) {
            void *blocks[] = {memalign(alignment, size), aligned_alloc(alignment, size), NULL};
            REQUIRE(posix_memalign(&blocks[2], alignment < 8 ? 8 : alignment, size) == 0);
            for (int i = 0; i < 3; i++) {
                REQUIRE(is_aligned(blocks[i], alignment) && is_aligned(blocks[i], 16) &&
                        malloc_usable_size(blocks[i]) >= size);
                memset(opaque(blocks[i]), i, size);
            }
            for (int i = 0; i < 3; i++) {
                REQUIRE(all_bytes(blocks[i], size, i));
                free(blocks[i]);
            }
        }
    REQUIRE(is_aligned(valloc(1), PAGE) && is_aligned(pvalloc(1), PAGE) &&
            malloc_usable_size(pvalloc(PAGE + 1)) >= 2 * PAGE);
    hold_on_stack(leak_some);
}

SCENARIO(odd_alignments) {
    volatile size_t invalid[] = {0, 1, 4, 12, 24, 4097, most}, rounded_up = 48;
    void *untouched = &untouched;
    for (size_t i = 0; i < COUNT(invalid); i++)
        REQUIRE(posix_memalign(&untouched, invalid[i], 8) == EINVAL && untouched == &untouched);
    EACH(i) REQUIRE(is_aligned(memalign(rounded_up, 8), 64) && is_aligned(memalign(invalid[0], 8), 16));
    REQUIRE(FAILS(memalign(most, 8), EINVAL) && FAILS(memalign(most / 2 + 1, 8), ENOMEM));
    hold_on_stack(leak_some);
}

SCENARIO(calloc_clears_reclaimed_memory) {
    for (size_t size = 24; size < 8 * MIB; size *= 3)
        for (size_t total = 0; total < 24 * MIB; total += size + 100) {
            void *block = calloc(1, size);
            REQUIRE(all_bytes(block, size, 0));
            memset(opaque(block), 0xEE, size);
        }
}

SCENARIO(realloc_keeps_contents) {
    unsigned char *block = NULL;
    size_t size = 0;
    for (size_t larger = 1; larger < 24 * MIB; size = larger, larger += larger / 2 + 1) {
        REQUIRE(is_aligned(block = realloc(block, larger), 16));
        for (size_t i = size; i < larger; i += i < PAGE ? 1 : PAGE - i % PAGE) block[i] = i % 251;
    }
    for (; size; size /= 3) {
        REQUIRE((block = realloc(block, size)));
        for (size_t i = 0; i < size; i += i < PAGE ? 1 : PAGE) REQUIRE(block[i] == i % 251);
    }
    hold_on_stack(leak_all);
}

SCENARIO(huge_untouched_block) {
    size_t size = 5000 * MIB;
    char *block = calloc(size, 1);
    NEEDS(block, "5 GB of address space");
    char *volatile *far = (char **)(block + size) - VICTIMS;
    REQUIRE(malloc_usable_size(block) >= size && !far[0]);
    fill(far), provoke(), leak(16), verify(far);
    free(block);
}

SCENARIO(libc_aliases_share_the_heap) {
    free(opaque(__libc_malloc(10))), free(opaque(__libc_calloc(2, 10))),
        free(opaque(__libc_realloc(opaque(malloc(1)), 5000)));
    void *aligned[] = {__libc_memalign(PAGE, 10), __libc_valloc(10), __libc_pvalloc(10)};
    for (size_t i = 0; i < COUNT(aligned); i++) {
        REQUIRE(is_aligned(aligned[i], PAGE));
        free(aligned[i]);
    }
    __libc_free(filled(10, 0)), __libc_free(opaque(strdup(arguments[0])));
    hold_on_stack(leak_some);
}

static size_t in_use(void) { return mallinfo2().uordblks + mallinfo2().hblkhd; }

SCENARIO(mallinfo_follows_use) {
    static void *volatile blocks[4096];
    size_t before = in_use();
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(i ? PAGE : 16 * MIB, 0);
    struct mallinfo2 info = mallinfo2();
    REQUIRE(in_use() >= before + 30 * MIB && in_use() < before + 64 * MIB && info.arena >= info.uordblks);
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    REQUIRE((size_t)mallinfo().uordblks == info.uordblks && (size_t)mallinfo().hblkhd == info.hblkhd);
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]), blocks[i] = NULL;
    REQUIRE(in_use() < before + 8 * MIB);
    leak_all();
}

SCENARIO(reports_and_tuning) {
    char *xml, text[1024];
    size_t length;
    FILE *stream = open_memstream(&xml, &length);
    REQUIRE(malloc_info(1, stream) != 0 && malloc_info(0, stream) == 0 && fclose(stream) == 0);
    REQUIRE(strncmp(xml, "<malloc version=", 16) == 0 && strstr(xml, "</malloc>"));

    int saved = dup(2);
    dup2(creat("report", 0600), 2), malloc_stats(), dup2(saved, 2);
    read_text("report", text, sizeof text);
    REQUIRE(strpbrk(text, "0123456789"));

    REQUIRE(mallopt(M_ARENA_MAX, 1) == 1 && mallopt(M_TRIM_THRESHOLD, MIB) == 1 && mallopt(M_MMAP_THRESHOLD, MIB) == 1);
    hold_on_stack(leak_some);
}

SCENARIO(trim_returns_freed_pages) {
    static void *volatile blocks[36000];
    size_t before = resident_bytes();
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(1000, 1);
    /* Spilled blocks have left memory already. */
    REQUIRE(getenv("CGC_SPILL") || resident_bytes() > before + 32 * MIB);
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]), blocks[i] = NULL;
    malloc_trim(0);
    REQUIRE(resident_bytes() < before + 8 * MIB);
    leak_all();
}
