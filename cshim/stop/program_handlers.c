/* Keeping what the program's own handlers do to a call apart from what a stop does.
 *
 * A stop that arrives as a handler returns finds the registers of an interrupted call, just as if
 * it had interrupted that call itself. So handlers return through code of ours, which first marks
 * the result as final.
 *
 * The reverse happens too. A handler may run just before a stopped wait goes on, when for all that
 * the program knows it never left the kernel. So the same code makes that wait fail, as it would have. */
#include "stop.h"
#include <errno.h>

static void fail_call(greg_t *registers, greg_t after) {
    registers[REG_RIP] = after, registers[REG_RAX] = -EINTR, registers[REG_RCX] = 0;
}

/* Called by cgc_return_from_interrupting_handler, which is for handlers without SA_RESTART. */
void cgc_end_rewound_wait(ucontext_t *context) {
    greg_t *registers = context->uc_mcontext.gregs;
    if (registers[REG_R11] == CGC_REWOUND_MARK && registers[REG_RIP] + CGC_SYSCALL_BYTES == registers[REG_RCX])
        fail_call(registers, registers[REG_RCX]);
}

static bool is_about_to_repeat(const greg_t *registers) {
    return registers[REG_RIP] >= (greg_t)cgc_repeat_unmasked && registers[REG_RIP] < (greg_t)cgc_repeat_done &&
           !((const struct cgc_call *)registers[REG_RBX])->obeys_restart_flag;
}

static bool any_has_returned;

bool cgc_has_handler_returned(void) { return __atomic_exchange_n(&any_has_returned, false, __ATOMIC_RELAXED); }

/* Called by cgc_return_from_handler. `syscall` copies rip to rcx and the flags to r11, and no code
 * expects anything of rcx afterwards. */
void cgc_make_result_final(ucontext_t *context) {
    greg_t *registers = context->uc_mcontext.gregs;
    __atomic_store_n(&any_has_returned, true, __ATOMIC_RELAXED);
    if (is_about_to_repeat(registers)) return fail_call(registers, (greg_t)cgc_repeat_done);
    if (registers[REG_RCX] != registers[REG_RIP] || registers[REG_R11] != registers[REG_EFL]) return;
    const uint8_t *after = (const uint8_t *)registers[REG_RIP];
    if ((uintptr_t)after % PAGE < 2 && !cgc_is_readable(after - 8)) return;
    if (after[-2] == 0x0F && after[-1] == 0x05) registers[REG_RCX] = 0;
}

static uint64_t handled_signals;

uint64_t cgc_handled_signals(void) { return __atomic_load_n(&handled_signals, __ATOMIC_RELAXED); }

static void (*restorer_for(const struct cgc_action *action))(void) {
    return action->flags & SA_RESTART ? cgc_return_from_handler : cgc_return_from_interrupting_handler;
}

/* Makes the handler that glibc has installed return through our code, and lets it be stopped. */
void cgc_adopt_handler(int signal) {
    struct cgc_action expected, found;
    if (!cgc_set_action(signal, NULL, &expected) || !cgc_is_handler(&expected) ||
        expected.restorer == restorer_for(&expected))
        return;
    if (signal != CGC_CANCEL_SIGNAL) __atomic_fetch_or(&handled_signals, 1UL << (signal - 1), __ATOMIC_RELAXED);
    /* Another thread, or SA_RESETHAND, may change the action meanwhile. Then that change wins. */
    for (struct cgc_action wanted = expected;; expected = wanted, wanted = found) {
        wanted.restorer = restorer_for(&wanted);
        wanted.mask &= ~CGC_STOP_BITS;
        if (!cgc_set_action(signal, &wanted, &found)) return;
        if (found.handler == expected.handler && found.flags == expected.flags && found.mask == expected.mask) return;
    }
}

/* Whether a signal waits whose handler would have made the call fail instead of restart. */
bool cgc_interrupting_signal_waits(const ucontext_t *context) {
    uint64_t waiting = 0;
    cgc_syscall4(SYS_rt_sigpending, (long)&waiting, CGC_KERNEL_SET_BYTES, 0, 0);
    for (waiting &= ~context->uc_sigmask.__val[0]; waiting; waiting &= waiting - 1) {
        struct cgc_action action;
        if (cgc_set_action(__builtin_ctzl(waiting) + 1, NULL, &action) && cgc_is_handler(&action) &&
            !(action.flags & SA_RESTART))
            return true;
    }
    return false;
}
