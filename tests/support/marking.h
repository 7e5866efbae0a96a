/* For probes of marking beside the running program.
 *
 * Only a thread that allocates makes the pauses of a cycle. So a probe can begin one, and do as it
 * likes while the marker has seen the heap and the large mappings, but not yet the stack. */
#ifndef MARKING_H
#define MARKING_H
#include "probe.h"
#include <sys/stat.h>

enum { USER_MODE_ONLY = 1, TRACKS_WRITES = 1 << 13 | 1 << 15 };
#define UFFD_HANDSHAKE 0xC018AA3F
#define UFFD_REGISTER 0xC020AA00
#define UFFD_PROTECT 0xC018AA06

/* Made past the wrappers, or the library would leave the field to this program. */
NOINLINE static int unseen_tracker(void) {
    long tracker = inline_call(SYS_userfaultfd, USER_MODE_ONLY, 0, 0, 0);
    NEEDS(tracker >= 0 && !inline_call(SYS_ioctl, tracker, UFFD_HANDSHAKE, (long)(uint64_t[3]){0xAA, TRACKS_WRITES}, 0),
          "a kernel that tracks writes: Linux 6.7, and no filter on userfaultfd");
    return tracker;
}

static inline bool takes_snapshots(void) { return strcmp(getenv("CGC_MARKING") ?: "", "snapshot") == 0; }

static inline void need_write_tracking(void) {
    if (!takes_snapshots()) close(unseen_tracker());
}

NOINLINE static int count_threads(void) {
    struct stat status;
    REQUIRE(stat("/proc/self/task", &status) == 0);
    return status.st_nlink - 2;
}

NOINLINE static void keep_to_one_processor(void) {
    cpu_set_t one = {0};
    CPU_SET(sched_getcpu(), &one);
    REQUIRE(sched_setaffinity(0, sizeof one, &one) == 0);
}

NOINLINE static void leak_a_little(void) { escape(filled(4000, 0xEE)); }

/* For a program with one thread. Returns as the marker's starts. */
NOINLINE static void leak_until_marked(void) {
    scrub_stack();
    for (int i = 0; count_threads() == 1; i++) {
        REQUIRE(i < 20000);
        leak_a_little();
    }
}

static inline void end_cycles(void) { REQUIRE(cgc_collect() == 0 && count_threads() == 1); }
static inline void begin_cycle(void) { end_cycles(), leak_until_marked(); }

/* The call that begins a cycle may already make a pause of it, which must not see the `slots`.
 * A snapshot sees everything then or never. */
NOINLINE static void begin_cycle_without(char *volatile *slots, int count) {
    if (takes_snapshots()) count = 0;
    end_cycles();
    for (int i = 0; i < count; i++) slots[i] = (char *)hide(slots[i]);
    scrub_registers(), leak_until_marked();
    for (int i = 0; i < count; i++) slots[i] = reveal((uintptr_t)slots[i]);
}

/* On a loaded machine this may be too short, which makes a test weaker but never fails it. */
static inline void let_marker_catch_up(void) { usleep(150000); }

/* Leaks slowly, so that no cycle has to stop the world to keep up. */
NOINLINE static void finish_cycles(unsigned count) {
    scrub_stack(), scrub_registers();
    for (uint64_t end = stats().collections + count; stats().collections < end; usleep(200)) leak_a_little();
}

/* The next cycle shows how things go on. */
NOINLINE static void amid_cycle(void (*action)(void)) {
    char *volatile held[VICTIMS];
    need_write_tracking();
    fill(held), begin_cycle_without(held, VICTIMS), action(), finish_cycles(2), verify(held);
}

#endif
