/* Telling from a thread's saved registers what the stop signal has done to which system call.
 * This works inside glibc's own functions and for inline calls, where no wrapper could be. */
#include "stop.h"

enum { WRAPPER_FRAME_BYTES = 1024 };

__thread struct cgc_stamp cgc_stamp __attribute__((tls_model("initial-exec")));

/* A signal that is ignored makes the kernel rewind even these calls. Had ours come first they would
 * have failed, and they must be treated so: its return would erase the kernel's restart record. */
static bool fails_after_any_handler(long number) {
    return number == SYS_restart_syscall || number == SYS_select || number == SYS_pselect6 || number == SYS_ppoll ||
           number == SYS_pause || number == SYS_rt_sigsuspend;
}

/* The kernel may have reported it while the thread slept. */
static void ask_for_number(struct cgc_call *call) {
    size_t registers[8] = {[6] = cgc_stack_pointer(call->context), cgc_return_address(call->context)};
    for (int i = 0; i < 6; i++) registers[i] = call->arguments[i];
    long number = cgc_reported_call(registers);
    if (number >= 0) call->number = number;
}

enum cgc_interruption cgc_identify(ucontext_t *context, struct cgc_call *call) {
    bool rewound = cgc_is_rewound(context);
    long result = cgc_call_result(context);
    if (!rewound && (!cgc_has_returned(context) || (result < 0 && result != -EINTR))) return CGC_UNDISTURBED;

    int64_t now = cgc_now();
    bool stamped = cgc_stamp.frame - cgc_stack_pointer(context) < WRAPPER_FRAME_BYTES;
    *call = (struct cgc_call){
        .number = cgc_call_number(context),
        .context = context,
        .started = stamped ? cgc_stamp.started : now,
        .interrupted = now,
    };
    cgc_call_arguments(context, call->arguments);
    if (call->number < 0 && result == -EINTR) ask_for_number(call);
    /* Without an offset or flags, these are the plain calls. */
    if ((call->number == SYS_preadv2 || call->number == SYS_pwritev2) && call->arguments[3] == -1 &&
        !(int)call->arguments[5])
        call->number = call->number == SYS_preadv2 ? SYS_readv : SYS_writev;
    if (rewound && fails_after_any_handler(call->number)) return cgc_return_from_call(context, -EINTR), CGC_FAILED;
    return rewound ? CGC_REWOUND : result == -EINTR ? CGC_FAILED : CGC_CUT_SHORT;
}
