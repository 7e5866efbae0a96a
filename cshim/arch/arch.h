/* All that the shim knows of the processor. Only this folder has assembly or names a register. */
#ifndef CGC_ARCH_H
#define CGC_ARCH_H

#include "../shim.h"
#include <elf.h>

#pragma GCC visibility push(hidden)

/* ---- glibc and ELF ---- */

/* The calling thread's control block. */
static inline const volatile char *cgc_control_block(void) {
    const char *block;
    __asm__("mov %%fs:0, %0" : "=r"(block));
    return block;
}

/* Its layout before glibc 2.34, when only libpthread's unmapped symbol table described it.
 * src/os/glibc/old_threads.rs checks these against the running glibc. */
enum { CGC_OLD_MULTIPLE_THREADS = 0x18, CGC_OLD_LINK = 0x2c0, CGC_OLD_ID = 0x2d0, CGC_OLD_BLOCK_BYTES = 0x900 };

/* The relocations that bind a call, a module's table of addresses, and a pointer in its data. */
enum { CGC_BINDS_CALL = R_X86_64_JUMP_SLOT, CGC_BINDS_TABLE = R_X86_64_GLOB_DAT, CGC_BINDS_DATA = R_X86_64_64 };

/* ---- A thread's saved registers ---- */

/* Bytes below the stack pointer that a function may use. */
enum { CGC_RED_ZONE = 128 };

uintptr_t cgc_stack_pointer(const ucontext_t *context);
/* The signal frame that holds `context`, and a copy of it just below `top`, which may be this much lower. */
enum { CGC_FRAME_ALIGNMENT = 64 };
struct cgc_extent cgc_frame_of(const ucontext_t *context);
ucontext_t *cgc_copy_frame(const ucontext_t *context, uintptr_t top);
/* Lets unwinders pass a frame that the kernel did not make. */
void cgc_complete_frame(ucontext_t *context);

/* ---- The system call that a signal found it in ---- */

/* The call has just returned, and its result is not yet final; or the kernel is about to make it again.
 * The other functions here apply only if one of these holds. */
bool cgc_has_returned(const ucontext_t *context);
bool cgc_is_rewound(const ucontext_t *context);

uintptr_t cgc_call_site(const ucontext_t *context);
uintptr_t cgc_return_address(const ucontext_t *context);
/* Whether it was made by `cgc_syscall`. */
bool cgc_is_own_call(const ucontext_t *context);
void cgc_call_arguments(const ucontext_t *context, long arguments[6]);
long cgc_call_result(const ucontext_t *context);
/* Its number, if that can be proved. The second failure is that of a function like `syscall`. */
enum { CGC_NUMBER_UNKNOWN = -1, CGC_NUMBER_WAS_ARGUMENT = -2 };
long cgc_call_number(const ucontext_t *context);

void cgc_return_from_call(ucontext_t *context, long result);
void cgc_rewind_call(ucontext_t *context, long number);
/* After this, neither of the two conditions holds. */
void cgc_make_call_final(ucontext_t *context);
/* Whether the thread has not run since its call returned. */
bool cgc_is_fresh_from_kernel(const ucontext_t *context);
/* A mark that lasts until a rewound call goes on. */
void cgc_mark_rewound(ucontext_t *context), cgc_unmark_rewound(ucontext_t *context);
bool cgc_is_marked_rewound(const ucontext_t *context);

/* ---- Repeating a call ---- */

/* It starts with the number and six arguments. Then comes a signal mask to take on first, or null. */
struct cgc_call;
enum { CGC_CALL_MASK_AT = 56 };
/* Returns a negated errno on failure. */
long cgc_repeat(struct cgc_call *call);

/* The call of the `cgc_repeat` that a signal has interrupted, or null. */
struct cgc_call *cgc_repeated_call(const ucontext_t *context);
/* Whether the kernel has answered that call; and making it fail with EINTR if not. */
bool cgc_is_repeat_done(const ucontext_t *context);
void cgc_fail_repeat(ucontext_t *context);

/* ---- Leaving a handler ---- */

/* Each first zeroes the bytes from `start` to `end`. They return from the signal, having unmapped `size` bytes
 * unless `unmap` is zero; call `function` on the stack below `call`; and make an interrupted `cgc_repeat` return. */
_Noreturn void cgc_erase_and_return(ucontext_t *context, uintptr_t start, uintptr_t end, uintptr_t unmap, size_t size);
_Noreturn void cgc_erase_and_call(ucontext_t *context, uintptr_t start, uintptr_t end,
                                  void (*function)(struct cgc_call *), struct cgc_call *call);
_Noreturn void cgc_leave_repeat(const ucontext_t *context, long result, uintptr_t start, uintptr_t end);

/* Code for a handler to return to. */
void cgc_return_from_signal(void);

#pragma GCC visibility pop

#endif
