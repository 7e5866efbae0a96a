/* Moving and erasing the frames in which the kernel saves a thread's registers.
 *
 * A frame that stayed behind would later pass for live pointers: on a signal stack at once, and on
 * an ordinary stack as soon as a deeper call leaves some of it unwritten. The kernel needs the frame
 * until the very last instruction, so the handler returns from a copy in memory that is never
 * scanned, and erases the original first. */
#include "frames.h"
#include <errno.h>
#include <sys/mman.h>

static __thread uintptr_t last_spare_stack __attribute__((tls_model("initial-exec")));

static bool is_on_signal_stack(const ucontext_t *context, uintptr_t address) {
    return address - (uintptr_t)context->uc_stack.ss_sp < context->uc_stack.ss_size;
}

/* The frame, and the `depth` bytes that the handler has used below it. */
static struct cgc_extent traces_of(const ucontext_t *context, size_t depth) {
    struct cgc_extent frame = cgc_frame_of(context);
    uintptr_t floor = is_on_signal_stack(context, frame.start) ? (uintptr_t)context->uc_stack.ss_sp : 0;
    return (struct cgc_extent){frame.start - depth > floor ? frame.start - depth : floor, frame.end};
}

void cgc_leave_handler(const struct cgc_call *call, size_t depth) {
    struct cgc_extent frame = cgc_frame_of(call->context), traces = traces_of(call->context, depth);
    size_t size = frame.end - frame.start + CGC_FRAME_ALIGNMENT;
    uintptr_t room = cgc_room_for_frame(size);
    ucontext_t *context = room ? cgc_copy_frame(call->context, room + size) : call->context;
    if (call->spare_stack) last_spare_stack = 0;
    if (call->owes_confirmation) cgc_confirm_resumed();
    if (!room) cgc_erase_and_return(context, traces.start, frame.start, 0, 0);
    cgc_erase_and_return(context, traces.start, traces.end, call->spare_stack, CGC_SPARE_STACK_BYTES);
}

void cgc_leave_nested_handler(const ucontext_t *context) {
    bool has_result = cgc_is_repeat_done(context);
    /* A result that is final comes from one of the program's handlers. */
    cgc_repeated_call(context)->stopped = !has_result || cgc_has_returned(context);
    struct cgc_extent traces = traces_of(context, CGC_PARKING_DEPTH);
    cgc_leave_repeat(context, has_result ? cgc_call_result(context) : -EINTR, traces.start, traces.end);
}

bool cgc_is_on_spare_stack(void) {
    return last_spare_stack && (uintptr_t)__builtin_frame_address(0) - last_spare_stack < CGC_SPARE_STACK_BYTES;
}

uintptr_t cgc_map_spare_stack(void) {
    long stack = cgc_syscall(SYS_mmap, 0, CGC_SPARE_STACK_BYTES, PROT_READ | PROT_WRITE,
                             MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK | MAP_NORESERVE, -1, 0);
    if (stack < 0) return 0;
    cgc_syscall4(SYS_mprotect, stack, PAGE, PROT_NONE, 0);
    return stack;
}

/* The program's handlers run below a wait. On a signal stack they would lack room, and a wait that
 * began there keeps those that ask for it from its top. So the wait moves to the interrupted stack,
 * if the collector has found that to be the thread's own. Any other may be tiny. */
void cgc_go_on_where_handlers_fit(struct cgc_call *call, void (*rest)(struct cgc_call *)) {
    const ucontext_t *context = call->context;
    uintptr_t interrupted = cgc_stack_pointer(context), top = interrupted - CGC_RED_ZONE;
    if (!is_on_signal_stack(context, (uintptr_t)context) || is_on_signal_stack(context, interrupted)) return rest(call);
    if (!call->on_own_stack) {
        if (!(call->spare_stack = cgc_map_spare_stack())) return rest(call);
        last_spare_stack = call->spare_stack;
        top = call->spare_stack + CGC_SPARE_STACK_BYTES;
    }
    struct cgc_extent traces = traces_of(context, CGC_PARKING_DEPTH);
    call->context = cgc_copy_frame(context, top);
    struct cgc_call *moved = (struct cgc_call *)cgc_frame_of(call->context).start - 1;
    *moved = *call;
    cgc_erase_and_call(call->context, traces.start, traces.end, rest, moved);
}
