/* The system calls by which a program without liburing sets up, maps and enters a ring. */
#include "uring.h"
#include <sys/mman.h>

static struct cgc_extent pages(long start, long size) {
    return (struct cgc_extent){start, start + ((size + PAGE - 1UL) & -PAGE)};
}

/* A submission that is missed here shows in the ring's counters. A number that is not the ring's
 * descriptor at worst has another ring's published requests read early. */
void cgc_follow_ring(int ring) { (void)TELL_RECORD(cgc_update_ring(ring, NULL, NULL)); }

void cgc_before_ring_call(long number, long a, long b) {
    if (number == CGC_RING_ENTER_CALL) cgc_follow_ring(a);
    if (number == CGC_RING_REGISTER_CALL) cgc_before_registering(b);
    if (number == SYS_munmap && cgc_has_rings() && !TELL_RECORD(cgc_before_unmapping_rings(pages(a, b))))
        cgc_distrust_rings();
}

void cgc_after_ring_call(long number, long a, long b, long c, long d, long e, long f, long result) {
    if (number == CGC_RING_ENTER_CALL) cgc_follow_ring(a);
    /* The ring may be gone before the next pause could find it, and hide writes meanwhile. */
    if (number == CGC_RING_SETUP_CALL) cgc_interrupt_marking();
    if (number == CGC_RING_SETUP_CALL && !TELL_RECORD(cgc_note_ring(result, (const void *)b))) cgc_note_unrecorded();
    if (number == CGC_RING_REGISTER_CALL) cgc_after_registering(a, b, (const void *)c, d, result);
    if (number == SYS_mmap && d & MAP_SHARED && c & PROT_READ && cgc_has_rings())
        (void)TELL_RECORD(cgc_note_ring_mapping(e, f, pages(result, b)));
}
