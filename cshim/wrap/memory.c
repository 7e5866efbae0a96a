/* Wrappers of the calls that may turn pages of a heap block into something other than plain memory.
 * glibc would unmap a large block when it is freed, so programs do not undo such changes. */
#include "../uring/uring.h"
#include "wrap.h"
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/shm.h>
#include <sys/uio.h>

enum { COLD = 20, PAGE_OUT, POPULATE_READ, POPULATE_WRITE, DONT_NEED_LOCKED, COLLAPSE, GUARD_INSTALL = 102 };

__attribute__((visibility("hidden"))) void cgc_note_locked(struct cgc_extent), cgc_note_reprotected(struct cgc_extent),
    cgc_note_moved(struct cgc_extent), cgc_note_dropped(struct cgc_extent), cgc_before_locking_all(void);
__attribute__((visibility("hidden"))) size_t cgc_unspill(struct cgc_extent, int emptying, bool is_lasting);
__attribute__((visibility("hidden"))) bool cgc_is_spilling(void);

static struct cgc_extent extent(long start, long size) { return (struct cgc_extent){start, (uintptr_t)start + size}; }

/* Whether /proc tells afterwards that the pages are no longer plain. */
enum change { SHOWN, UNSHOWN, GUARD };

static size_t note_pages(long start, long size, enum change change) {
    size_t bars = cgc_unspill(extent(start, size), change == GUARD ? GUARD_INSTALL : 0, change != SHOWN);
    cgc_note_altered(extent(start, size), change == GUARD);
    return bars;
}

static bool empties_pages(int advice) { return advice == MADV_DONTNEED || advice == DONT_NEED_LOCKED || advice == MADV_FREE; }

static bool drops_pages(int advice) { return advice == MADV_DONTNEED || advice == DONT_NEED_LOCKED || advice == PAGE_OUT; }

/* All other advice stays with the mapping, whatever becomes of its contents. */
static bool acts_once(int advice) {
    return drops_pages(advice) || advice == MADV_WILLNEED || advice == MADV_FREE || (advice >= COLD && advice <= COLLAPSE);
}

/* Where that cannot be asked, its first page still tells which block it replaces. */
static long segment_size(int segment) {
    struct shmid_ds status;
    return cgc_own_call(SYS_shmctl, segment, IPC_STAT, (long)&status, 0, 0) == 0 ? status.shm_segsz : PAGE;
}

size_t cgc_note_page_call(long number, long a, long b, long c, long d, long e) {
    size_t bars = 0;
    if (number == SYS_mprotect || number == SYS_pkey_mprotect) bars += note_pages(a, b, SHOWN);
    if (number == SYS_munmap || number == SYS_mremap || number == SYS_mbind || (number == SYS_mmap && d & MAP_FIXED))
        bars += note_pages(a, b, UNSHOWN);
    if (number == SYS_mremap && d & MREMAP_FIXED) bars += note_pages(e, c, UNSHOWN);
    if (number == SYS_madvise && !acts_once(c)) bars += note_pages(a, b, (int)c == GUARD_INSTALL ? GUARD : SHOWN);
    if (number == SYS_madvise && empties_pages(c)) bars += cgc_unspill(extent(a, b), c, false);
    if (number == SYS_mlock || number == SYS_mlock2) bars += cgc_unspill(extent(a, b), 0, false);
    if (number == SYS_mlockall) bars += cgc_unspill(extent(0, -1), 0, false);
    if (number == SYS_madvise && drops_pages(c)) cgc_note_dropped(extent(a, b));
    if (number == SYS_mprotect || number == SYS_pkey_mprotect) cgc_note_reprotected(extent(a, b));
    if (number == SYS_mremap) cgc_note_moved(extent(a, b));
    if (number == SYS_mlock || number == SYS_mlock2) cgc_note_locked(extent(a, b));
    if (number == SYS_munmap) cgc_before_release(extent(a, b)), cgc_trace_unmapping(a, b);
    if (number == SYS_mlockall) cgc_before_locking_all();
    if (number == SYS_shmat && c & SHM_REMAP) bars += note_pages(b & -PAGE, segment_size(a), UNSHOWN);
    return bars;
}

/* Advice that changes pages is taken only from the process itself, since Linux 6.13.
 *
 * Spilled pages are emptied ahead of the call, so it must be sure to reach them. A call without ranges
 * tells whether the kernel takes this advice for this process. It then gets the ranges one at a time,
 * because it would stop at the first that fails. */
long cgc_advise_process(long (*call)(long, long, long, long, long), long process, long ranges, long count, long advice, long flags) {
    const size_t most_bytes = 0x7ffff000;
    int error = errno;
    if (!ranges || count <= 0 || count > UIO_MAXIOV) return call(process, ranges, count, advice, flags);
    bool is_stepwise = cgc_is_spilling() && (empties_pages(advice) || !acts_once(advice));
    if (is_stepwise && call(process, ranges, 0, advice, flags) != 0) return -1;
    long step = is_stepwise ? 1 : count, total = 0;
    for (const struct iovec *next = (const struct iovec *)ranges; count > 0; next += step, count -= step) {
        size_t bars = 0;
        for (const struct iovec *range = next; range < next + step; range++)
            bars += cgc_note_page_call(SYS_madvise, (long)range->iov_base, MIN(range->iov_len, most_bytes), (int)advice, 0, 0);
        long done = call(process, (long)next, step, advice, flags);
        if (bars) cgc_after_page_calls(bars);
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

#define WRAP_PAGES(name, number)                                                      \
    WRAP(long, name, long a, long b, long c, long d, long e, long f) {                \
        size_t bars = cgc_note_page_call(number, a, b, c, d, e);                      \
        bool is_traced = makes_mapping(number) && cgc_is_tracing();                   \
        bool may_be_ring = number == SYS_mmap && cgc_has_rings();                     \
        if (number == SYS_munmap) cgc_before_ring_call(number, a, b);                 \
        if (!bars && !is_traced && !may_be_ring) return NEXT(name)(a, b, c, d, e, f); \
        long result = NEXT(name)(a, b, c, d, e, f);                                   \
        if (bars) cgc_after_page_calls(bars);                                         \
        if (is_traced && result != -1) cgc_trace_mapping(number, a, b, c, d, result); \
        if (may_be_ring && result != -1)                                              \
            cgc_after_ring_call(number, a, b, c, d, e, f, result);                    \
        return result;                                                                \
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
