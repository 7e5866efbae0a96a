/* Reading and changing the registers that the kernel saves for a signal handler.
 *
 * `syscall` copies the address of the next instruction to rcx and the flags to r11, which is how a thread is known
 * to be in a call. No code expects anything of those two afterwards, so they can carry marks: a cleared rcx says
 * that the result is final. */
#include "arch.h"
#include <errno.h>

enum { SYSCALL_BYTES = 2, LEGACY_VECTOR_BYTES = 512, VECTOR_MAGIC_AT = 464, VECTOR_MAGIC = 0x46505853 };

#define REWOUND_MARK 0x646E756F776572L
#define SAVED(name) (context->uc_mcontext.gregs[REG_##name])

/* Places in syscalls.S. */
extern const char cgc_syscall_done[] __attribute__((visibility("hidden"))),
    cgc_repeat_unmasked[] __attribute__((visibility("hidden"))),
    cgc_repeat_done[] __attribute__((visibility("hidden")));

_Static_assert(offsetof(ucontext_t, uc_mcontext.gregs) == 40, "syscalls.S and stubs.h have the offset");

uintptr_t cgc_stack_pointer(const ucontext_t *context) { return SAVED(RSP); }

struct cgc_extent cgc_frame_of(const ucontext_t *context) {
    uintptr_t start = (uintptr_t)context - sizeof(void *), vectors = (uintptr_t)context->uc_mcontext.fpregs;
    if (!vectors) return (struct cgc_extent){start, (uintptr_t)&context->uc_sigmask + CGC_KERNEL_SET_BYTES};
    const uint32_t *magic_and_size = (const uint32_t *)(vectors + VECTOR_MAGIC_AT);
    return (struct cgc_extent){start,
                               vectors + (magic_and_size[0] == VECTOR_MAGIC ? magic_and_size[1] : LEGACY_VECTOR_BYTES)};
}

/* Unlike `memcpy`, it leaves nothing in vector registers. */
static void copy_bytes(uintptr_t to, uintptr_t from, size_t size) {
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(size) : : "memory");
}

ucontext_t *cgc_copy_frame(const ucontext_t *context, uintptr_t top) {
    struct cgc_extent frame = cgc_frame_of(context);
    ptrdiff_t shift = (ptrdiff_t)(top - frame.end) & -CGC_FRAME_ALIGNMENT;
    copy_bytes(frame.start + shift, frame.start, frame.end - frame.start);
    ucontext_t *copy = (ucontext_t *)((uintptr_t)context + shift);
    if (copy->uc_mcontext.fpregs) copy->uc_mcontext.fpregs = (fpregset_t)((uintptr_t)copy->uc_mcontext.fpregs + shift);
    return copy;
}

void cgc_complete_frame(ucontext_t *context) { ((void (**)(void))context)[-1] = cgc_return_from_signal; }

uintptr_t cgc_call_site(const ucontext_t *context) { return SAVED(RCX) - SYSCALL_BYTES; }

uintptr_t cgc_return_address(const ucontext_t *context) { return SAVED(RCX); }

/* Only the page that the thread is about to run is sure to be there. */
static bool is_at_syscall(const ucontext_t *context) {
    const uint8_t *code = (const uint8_t *)cgc_call_site(context);
    uintptr_t offset = (uintptr_t)code % PAGE;
    if (offset >= PAGE - SYSCALL_BYTES && !cgc_is_readable(code - 6)) return false;
    return code[0] == 0x0F && code[1] == 0x05;
}

bool cgc_has_returned(const ucontext_t *context) { return SAVED(RIP) == SAVED(RCX) && is_at_syscall(context); }

bool cgc_is_rewound(const ucontext_t *context) {
    return SAVED(RIP) + SYSCALL_BYTES == SAVED(RCX) && is_at_syscall(context);
}

bool cgc_is_own_call(const ucontext_t *context) { return SAVED(RCX) == (greg_t)cgc_syscall_done; }

void cgc_call_arguments(const ucontext_t *context, long arguments[6]) {
    arguments[0] = SAVED(RDI), arguments[1] = SAVED(RSI), arguments[2] = SAVED(RDX);
    arguments[3] = SAVED(R10), arguments[4] = SAVED(R8), arguments[5] = SAVED(R9);
}

long cgc_call_result(const ucontext_t *context) { return SAVED(RAX); }

void cgc_return_from_call(ucontext_t *context, long result) { SAVED(RIP) = SAVED(RCX), SAVED(RAX) = result; }

void cgc_rewind_call(ucontext_t *context, long number) { SAVED(RIP) = cgc_call_site(context), SAVED(RAX) = number; }

void cgc_make_call_final(ucontext_t *context) { SAVED(RCX) = 0; }

bool cgc_is_fresh_from_kernel(const ucontext_t *context) {
    return SAVED(R11) == SAVED(EFL) && cgc_has_returned(context);
}

void cgc_mark_rewound(ucontext_t *context) { SAVED(R11) = REWOUND_MARK; }

void cgc_unmark_rewound(ucontext_t *context) { SAVED(R11) = 0; }

bool cgc_is_marked_rewound(const ucontext_t *context) { return SAVED(R11) == REWOUND_MARK && cgc_is_rewound(context); }

struct cgc_call *cgc_repeated_call(const ucontext_t *context) {
    bool is_inside = SAVED(RIP) >= (greg_t)cgc_repeat_unmasked && SAVED(RIP) <= (greg_t)cgc_repeat_done;
    return is_inside ? (struct cgc_call *)SAVED(RBX) : NULL;
}

bool cgc_is_repeat_done(const ucontext_t *context) { return SAVED(RIP) == (greg_t)cgc_repeat_done; }

void cgc_fail_repeat(ucontext_t *context) { SAVED(RIP) = (greg_t)cgc_repeat_done, SAVED(RAX) = -EINTR, SAVED(RCX) = 0; }
