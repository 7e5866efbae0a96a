/* Tells `cgc leaks` of memory that the program takes outside the heap. Otherwise these wrappers
 * only pass their calls on. */
#include "wrap.h"
#include <pthread.h>
#include <sys/mman.h>
#include <threads.h>

enum { REMAP_KEEPING_OLD = 4 };

static const struct cgc_extent NONE;

/* A page belongs to the range in which it begins. */
static struct cgc_extent pages(uintptr_t start, uintptr_t size) {
    return (struct cgc_extent){(start + PAGE - 1) & -PAGE, (start + size + PAGE - 1) & -PAGE};
}

void cgc_profile_unmapping(long start, long size) {
    struct cgc_extent gone = pages(start, size);
    if (start % PAGE == 0 && gone.start < gone.end) cgc_note_pages(gone, NONE, CGC_PAGE_SOURCE_MMAP);
}

/* The pages of a file are the kernel's to drop, unless the program has its own copies. */
static bool takes_memory(int protection, int flags) {
    return flags & MAP_ANONYMOUS || (!(flags & MAP_SHARED) && protection & PROT_WRITE);
}

void cgc_profile_mapping(long number, long a, long b, long c, long d, long result) {
    enum cgc_page_source source = d & MAP_SHARED ? CGC_PAGE_SOURCE_SHARED : CGC_PAGE_SOURCE_MMAP;
    if (number == SYS_mmap) cgc_note_pages(pages(result, b), takes_memory(c, d) ? pages(result, b) : NONE, source);
    if (number == SYS_mremap && !(d & REMAP_KEEPING_OLD))
        cgc_note_pages(pages(a, b), pages(result, c), CGC_PAGE_SOURCE_MOVE);
}

static void trace_break(uintptr_t old, intptr_t change) {
    struct cgc_extent between = change > 0 ? pages(old, change) : pages(old + change, -change);
    if (between.start < between.end)
        cgc_note_pages(change > 0 ? NONE : between, change > 0 ? between : NONE, CGC_PAGE_SOURCE_BREAK);
}

WRAP(void *, sbrk, intptr_t change) {
    void *old = NEXT(sbrk)(change);
    if (old != (void *)-1) trace_break((uintptr_t)old, change);
    return old;
}

WRAP(int, brk, void *end) {
    if (!cgc_is_profiling()) return NEXT(brk)(end);
    uintptr_t old = (uintptr_t)NEXT(sbrk)(0);
    int result = NEXT(brk)(end);
    trace_break(old, (uintptr_t)NEXT(sbrk)(0) - old);
    return result;
}

WRAP(int, pthread_create, pthread_t *thread, const pthread_attr_t *attributes, void *(*run)(void *), void *argument) {
    if (!cgc_is_profiling()) return NEXT(pthread_create)(thread, attributes, run, argument);
    int error = NEXT(pthread_create)(thread, attributes, run, argument);
    if (error == 0) cgc_note_thread(thread);
    return error;
}

WRAP(int, thrd_create, thrd_t *thread, thrd_start_t run, void *argument) {
    if (!cgc_is_profiling()) return NEXT(thrd_create)(thread, run, argument);
    int outcome = NEXT(thrd_create)(thread, run, argument);
    if (outcome == thrd_success) cgc_note_thread(thread);
    return outcome;
}
