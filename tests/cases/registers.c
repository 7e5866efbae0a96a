/* Pointers that exist only in a register, or just below the stack pointer. */
#include "registers.h"
#include "sandbox.h"
#include <gnu/lib-names.h>

#define XMM_CLOBBERS                                                                                           \
    "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", \
        "xmm13", "xmm14", "xmm15"
#define SIXTEEN "0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15"

static void hold_in_sse(void) {
    uintptr_t *next = hidden;
    __asm__ volatile(".irp n, " SIXTEEN "\n" REVEAL_NEXT "movq %%rax, %%xmm\\n\n" REVEAL_NEXT
                     "pinsrq $1, %%rax, %%xmm\\n\n.endr\n" SPIN
                     : HOLDER_OPERANDS(next)
                     : "rax", XMM_CLOBBERS, "memory");
}

static void hold_in_upper_avx_halves(void) {
    uintptr_t *next = hidden;
    __asm__ volatile(".irp n, " SIXTEEN "\n" REVEAL_NEXT "vmovq %%rax, %%xmm\\n\n"
                     "vperm2f128 $8, %%ymm\\n, %%ymm\\n, %%ymm\\n\n.endr\n" SPIN "vzeroupper"
                     : HOLDER_OPERANDS(next)
                     : "rax", XMM_CLOBBERS, "memory");
}

/* glibc's memcpy moves data through these. Without -mavx512f the compiler never uses them. */
static void hold_in_avx512(void) {
    uintptr_t *next = hidden;
    __asm__ volatile(".irp n, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31\n" REVEAL_NEXT
                     "vpbroadcastq %%rax, %%zmm\\n\n.endr\n" SPIN
                     : HOLDER_OPERANDS(next)
                     : "rax", "memory");
}

/* Moves the stack pointer first, since the compiler may be using the present red zone. */
static void hold_in_red_zone(void) {
    uintptr_t *next = hidden;
    __asm__ volatile("sub $128, %%rsp\n.irp n, " SIXTEEN "\n" REVEAL_NEXT "mov %%rax, -128+8*\\n(%%rsp)\n.endr\n" SPIN
                     "add $128, %%rsp"
                     : HOLDER_OPERANDS(next)
                     : "rax", "memory");
}

static void *call(void *holder) { return ((void (*)(void))holder)(), NULL; }

static void held_by(void (*holder)(void), int count) {
    prepare_victims();
    pthread_t thread = spawn(call, (void *)holder);
    while_held(count, leak_all);
    join(thread);
}

SCENARIO(general) { held_by(hold_in_registers, GENERAL_REGISTERS); }
SCENARIO(sse) { held_by(hold_in_sse, 32); }
SCENARIO(red_zone) { held_by(hold_in_red_zone, 16); }
SCENARIO(avx) {
    NEEDS(__builtin_cpu_supports("avx"), "a processor with AVX");
    held_by(hold_in_upper_avx_halves, 16);
}
SCENARIO(avx512) {
    NEEDS(__builtin_cpu_supports("avx512f"), "a processor with AVX-512");
    held_by(hold_in_avx512, 16);
}

/* Before glibc 2.34, only /proc lists the threads of a process with namespaces. Without it the
 * cycle must be skipped, which draws a warning. */
static void collect_quietly(void) {
    int errors = dup(2);
    close(2), provoke(), leak(16), dup2(errors, 2);
}
SCENARIO(beside_a_namespace_in_a_chroot) {
    hold_on_stack(leak_all), gain_rights();
    REQUIRE(dlmopen(LM_ID_NEWLM, LIBC_SO, RTLD_NOW));
    enter_empty_root(), prepare_victims();
    pthread_t thread = spawn(call, (void *)hold_in_registers);
    while_held(GENERAL_REGISTERS, collect_quietly);
    join(thread);
}

/* Calls malloc `times` times with the first six addresses in the callee-saved registers. */
void leak_while_holding(const uintptr_t *addresses, long times);
__asm__(".pushsection .text\nleak_while_holding:\n"
        ".irp r, rbx, rbp, r12, r13, r14, r15\npush %\\r; mov (%rdi), %\\r; add $8, %rdi; not %\\r\n.endr\n"
        "push %rsi\n"
        "1: mov $64, %edi; call malloc@PLT; movq $0, (%rax); decq (%rsp); jnz 1b\n"
        ".irp r, rsi, r15, r14, r13, r12, rbp, rbx\npop %\\r\n.endr\nret\n.popsection");

SCENARIO(callee_saved_in_the_collecting_thread) {
    prepare_victims();
    EACH(i) handover[i] = NULL;
    scrub_stack();
    leak_while_holding(hidden, LEAK_MIB * MIB / VICTIM_SIZE);
    for (int i = 0; i < 6; i++) REQUIRE(intact(reveal(hidden[i]), i));
}
