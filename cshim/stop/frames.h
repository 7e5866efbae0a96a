/* The ways out of the stop handler, none of which leaves registers behind. All need every signal
 * blocked. */
#ifndef CGC_FRAMES_H
#define CGC_FRAMES_H

#include "stop.h"

#pragma GCC visibility push(hidden)

/* How far below its frame the handler keeps registers: while it parks, and while it repeats a call. */
enum { CGC_PARKING_DEPTH = 896, CGC_WAITING_DEPTH = 2304 };

static inline void cgc_set_mask(uint64_t mask) {
    cgc_syscall4(SYS_rt_sigprocmask, SIG_SETMASK, (long)&mask, 0, CGC_KERNEL_SET_BYTES);
}

/* Resumes the thread with the registers of `call`'s context. */
_Noreturn void cgc_leave_handler(const struct cgc_call *call, size_t depth);
/* Ends the cgc_repeat that `context` interrupted, and tells it whether that was our doing. */
_Noreturn void cgc_leave_nested_handler(const ucontext_t *context);
/* Calls `rest`, which must not return, perhaps on another stack and with a moved context. */
void cgc_go_on_where_handlers_fit(struct cgc_call *call, void (*rest)(struct cgc_call *));

/* handler.c. The first returns only if the call needs the second, which takes it to its end. */
void cgc_leave_unless_restarting(struct cgc_call *call, enum cgc_interruption how);
void cgc_finish_call(struct cgc_call *call);

#pragma GCC visibility pop

#endif
