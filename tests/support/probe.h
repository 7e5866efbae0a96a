/* For probes, which unlike the cases know of cgc and ask it what is alive. */
#ifndef PROBE_H
#define PROBE_H
#include "scenario.h"
#include <cgc.h>

#ifndef LINKED
#pragma weak cgc_collect
#pragma weak cgc_pause
#pragma weak cgc_resume
#pragma weak cgc_get_stats
#pragma weak cgc_pin
#pragma weak cgc_unpin
#pragma weak cgc_malloc_pointer_free
#pragma weak cgc_add_roots
#pragma weak cgc_exclude_roots
#pragma weak cgc_forget_roots
#endif

NOINLINE static struct cgc_stats stats(void) {
    struct cgc_stats now;
    cgc_get_stats(&now, sizeof now);
    return now;
}

/* A system call that passes the wrappers by, as liburing's do. */
static inline long inline_call(long number, long a, long b, long c, long d) {
    register long fourth __asm__("r10") = d, fifth __asm__("r8") = 0, sixth __asm__("r9") = 0;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(fourth), "r"(fifth), "r"(sixth)
                     : "rcx", "r11", "memory");
    return number;
}

/* Clears the registers that a call may leave stale pointers in. */
NOINLINE static void scrub_registers(void) {
    if (__builtin_cpu_supports("avx512f"))
        __asm__ volatile(".irp n, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31\n"
                         "vpxord %zmm\\n, %zmm\\n, %zmm\\n\n.endr");
    if (__builtin_cpu_supports("avx")) __asm__ volatile("vzeroupper");
    __asm__ volatile(".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\npxor %%xmm\\n, %%xmm\\n\n.endr\n"
                     ".irp r, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11\nxor %%\\r, %%\\r\n.endr" ::
                         : "rax", "rcx", "rdx", "rsi", "rdi", "r8", "r9", "r10", "r11", "xmm0", "xmm1", "xmm2", "xmm3",
                           "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", "xmm13", "xmm14",
                           "xmm15");
}

/* Apart from the collecting frame, where the unwritten structure would show stale words. */
NOINLINE static size_t last_live_bytes(void) { return stats().live_bytes; }

NOINLINE static size_t live_bytes(void) {
    scrub_stack(), scrub_registers();
    REQUIRE(cgc_collect() == 0);
    return last_live_bytes();
}

/* VICTIMS blocks of ballast weigh enough to show in live_bytes, whatever a few stale words keep. */
enum { BALLAST_SIZE = 250000, BALLAST = VICTIMS * BALLAST_SIZE };
NOINLINE static char *ballast(void) { return filled(BALLAST_SIZE, 'b'); }
NOINLINE static void fill_with_ballast(char *volatile *slots) {
    EACH(i) slots[i] = ballast();
}
NOINLINE static bool ballast_is_kept(void) { return live_bytes() >= BALLAST; }

/* It may take a cycle or two to learn that the kernel has let go. */
NOINLINE static bool ballast_is_gone(void) {
    for (int cycle = 0; cycle < 3; cycle++)
        if (live_bytes() < BALLAST / 8) return true;
    return false;
}

#endif
