/* Holds victims in a running thread's registers and nowhere else. They survive only if that
 * thread is really stopped and its registers are read. */
#ifndef REGISTERS_H
#define REGISTERS_H
#include "scenario.h"

/* A holder's addresses stay hidden in memory. It counts itself in `holding` once it has revealed
 * them in registers, and spins until `released`. */
static uintptr_t hidden[VICTIMS];
static atomic_int holding, released;

#define REVEAL_NEXT "mov (%0), %%rax; add $8, %0; not %%rax\n"
#define SPIN "xor %%eax, %%eax; lock incl %1; 1: pause; cmpl $0, %2; je 1b\n"
#define HOLDER_OPERANDS(next) "+D"(next), "+m"(holding) : "m"(released)

enum { GENERAL_REGISTERS = 11 };

/* Calls nothing, so that even a thread unknown to glibc can run it. */
NOINLINE static void hold_in_registers(void) {
    uintptr_t *next = hidden;
    __asm__ volatile(".irp r, rbx, rcx, rdx, rsi, r8, r9, r10, r11, r12, r13, r14\n" REVEAL_NEXT
                     "mov %%rax, %%\\r\n.endr\n" SPIN
                     : HOLDER_OPERANDS(next)
                     : "rax", "rbx", "rcx", "rdx", "rsi", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "memory");
}

/* The victims stay reachable from here until the holder has them. */
static char *volatile handover[VICTIMS];

NOINLINE static void prepare_victims(void) {
    fill(handover);
    EACH(i) hidden[i] = hide(handover[i]);
}

/* Runs `meanwhile` while a holder has the first `count` victims, and checks them. */
NOINLINE static void while_held(int count, void (*meanwhile)(void)) {
    wait_for(&holding, 1);
    EACH(i) handover[i] = NULL;
    meanwhile();
    for (int i = 0; i < count; i++) REQUIRE(intact(reveal(hidden[i]), i));
    released = 1;
}

#endif
