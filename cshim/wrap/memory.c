/* Wrappers of the calls that may turn pages of a heap block into something other than plain memory.
 * glibc would unmap a large block when it is freed, so programs do not undo such changes. */
#include "../uring/uring.h"
#include "wrap.h"
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/shm.h>
#include <sys/uio.h>

enum { COLD = 20, PAGE_OUT, POPULATE_READ, POPULATE_WRITE, DONT_NEED_LOCKED, COLLAPSE, GUARD_INSTALL = 102 };

static struct cgc_extent extent(long start, long size) { return (struct cgc_extent){start, (uintptr_t)start + size}; }

static size_t change(long start, long size, enum cgc_change how) {
    return cgc_before_page_change(extent(start, size), how, 0);
}

static bool empties_pages(int advice) {
    return advice == MADV_DONTNEED || advice == DONT_NEED_LOCKED || advice == MADV_FREE;
}

/* All other advice stays with the mapping, whatever becomes of its contents. */
static bool acts_once(int advice) {
    return empties_pages(advice) || advice == MADV_WILLNEED || (advice >= COLD && advice <= COLLAPSE);
}

/* Where that cannot be asked, its first page still tells which block it replaces. */
static long segment_size(int segment) {
    struct shmid_ds status;
    return cgc_own_call(SYS_shmctl, segment, IPC_STAT, (long)&status, 0, 0) == 0 ? status.shm_segsz : PAGE;
}

static size_t advise(long start, long size, int advice) {
    if (advice == GUARD_INSTALL) return cgc_before_page_change(extent(start, size), CGC_CHANGE_GUARD, advice);
    if (empties_pages(advice)) return cgc_before_page_change(extent(start, size), CGC_CHANGE_EMPTY, advice);
    if (advice == PAGE_OUT) return change(start, size, CGC_CHANGE_PAGE_OUT);
    return acts_once(advice) ? 0 : change(start, size, CGC_CHANGE_ADVISE);
}

size_t cgc_note_page_call(long number, long a, long b, long c, long d, long e) {
    switch (number) {
    case SYS_mprotect:
    case SYS_pkey_mprotect: return change(a, b, CGC_CHANGE_PROTECT);
    case SYS_munmap: {
        size_t changes = change(a, b, CGC_CHANGE_REPLACE);
        cgc_before_release(extent(a, b)), cgc_profile_unmapping(a, b);
        return changes;
    }
    case SYS_mbind: return change(a, b, CGC_CHANGE_REPLACE);
    case SYS_mmap: return d & MAP_FIXED ? change(a, b, CGC_CHANGE_REPLACE) : 0;
    case SYS_mremap: return change(a, b, CGC_CHANGE_MOVE) + (d & MREMAP_FIXED ? change(e, c, CGC_CHANGE_REPLACE) : 0);
    case SYS_shmat: return c & SHM_REMAP ? change(b & -PAGE, segment_size(a), CGC_CHANGE_REPLACE) : 0;
    case SYS_madvise: return advise(a, b, c);
    case SYS_mlock:
    case SYS_mlock2: return change(a, b, CGC_CHANGE_LOCK);
    case SYS_mlockall: return change(0, -1, CGC_CHANGE_LOCK_ALL);
    default: return 0;
    }
}

/* Advice that changes pages is taken only from the process itself, since Linux 6.13.
 *
 * Spilled pages are emptied ahead of the call, so it must be sure to reach them. A call without ranges
 * tells whether the kernel takes this advice for this process. It then gets the ranges one at a time,
 * because it would stop at the first that fails. */
long cgc_advise_process(long (*call)(long, long, long, long, long), long process, long ranges, long count, long advice,
                        long flags) {
    const size_t most_bytes = 0x7ffff000;
    int error = errno;
    if (!ranges || count <= 0 || count > UIO_MAXIOV) return call(process, ranges, count, advice, flags);
    bool is_stepwise = cgc_is_spilling() && (empties_pages(advice) || !acts_once(advice));
    if (is_stepwise && call(process, ranges, 0, advice, flags) != 0) return -1;
    long step = is_stepwise ? 1 : count, total = 0;
    for (const struct iovec *next = (const struct iovec *)ranges; count > 0; next += step, count -= step) {
        size_t changes = 0;
        for (const struct iovec *range = next; range < next + step; range++)
            changes += cgc_note_page_call(SYS_madvise, (long)range->iov_base, MIN(range->iov_len, most_bytes),
                                          (int)advice, 0, 0);
        long done = call(process, (long)next, step, advice, flags);
        if (changes) cgc_after_page_calls(changes);
        if (done < 0) return total ? errno = error, total : -1;
        total += done;
        if ((size_t)done < next->iov_len) break;
    }
    return total;
}

WRAP(long, process_madvise, long process, long ranges, long count, long advice, long flags) {
    return cgc_advise_process(NEXT(process_madvise), process, ranges, count, advice, flags);
}

static bool makes_mapping(long number) { return number == SYS_mmap || number == SYS_mremap; }

#define WRAP_PAGES(name, number)                                                                \
    WRAP(long, name, long a, long b, long c, long d, long e, long f) {                          \
        size_t changes = cgc_note_page_call(number, a, b, c, d, e);                             \
        bool is_profiled = makes_mapping(number) && cgc_is_profiling();                         \
        bool may_be_ring = number == SYS_mmap && cgc_has_rings();                               \
        if (number == SYS_munmap) cgc_before_ring_call(number, a, b);                           \
        if (!changes && !is_profiled && !may_be_ring) return NEXT(name)(a, b, c, d, e, f);      \
        long result = NEXT(name)(a, b, c, d, e, f);                                             \
        if (changes) cgc_after_page_calls(changes);                                             \
        if (is_profiled && result != -1) cgc_profile_mapping(number, a, b, c, d, result);       \
        if (may_be_ring && result != -1) cgc_after_ring_call(number, a, b, c, d, e, f, result); \
        return result;                                                                          \
    }

WRAP_PAGES(mmap, SYS_mmap)
WRAP_PAGES(mmap64, SYS_mmap)
WRAP_PAGES(munmap, SYS_munmap)
WRAP_PAGES(mremap, SYS_mremap)
WRAP_PAGES(shmat, SYS_shmat)
WRAP_PAGES(madvise, SYS_madvise)
WRAP_PAGES(mlock, SYS_mlock)
WRAP_PAGES(mlock2, SYS_mlock2)
WRAP_PAGES(mlockall, SYS_mlockall)
WRAP_PAGES(mprotect, SYS_mprotect)
WRAP_PAGES(pkey_mprotect, SYS_pkey_mprotect)
