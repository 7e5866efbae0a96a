/* Macros that define functions in assembly. */
#ifndef CGC_STUBS_H
#define CGC_STUBS_H

// clang-format off

/* Defines code for a signal handler to return to, which first calls `hook(context)`. Its unwinding rules say that
 * the frame's address is the saved rsp, and where the context at rsp has each register. Unwinders look up the
 * byte before a return address. */
#define DEFINE_RESTORER(name, hook)                                                                       \
    __asm__(".pushsection .text; .p2align 4; .cfi_startproc simple; .cfi_signal_frame\n"                  \
            ".cfi_escape 0x0f, 4, 0x77, 0xa0, 0x01, 0x06; .set .Lplace, 40\n"                             \
            ".irp register, 8, 9, 10, 11, 12, 13, 14, 15, 5, 4, 6, 3, 1, 0, 2, 7, 16\n"                   \
            "  .cfi_escape 0x10, \\register, 3, 0x77, (.Lplace & 0x7f) | 0x80, .Lplace >> 7\n"            \
            "  .set .Lplace, .Lplace + 8\n"                                                               \
            ".endr\n"                                                                                     \
            "nop; .globl " #name "; .hidden " #name "; .type " #name ", @function\n"                      \
            #name ": mov %rsp, %rdi; call " #hook "; mov $15, %eax; syscall\n" /* rt_sigreturn */         \
            ".cfi_endproc; .size " #name ", . - " #name "; .popsection");                                 \
    __attribute__((visibility("hidden"))) void name(void)

/* Defines a function that calls `hook(&data, arguments)`, which may change the first six arguments, and goes on to
 * the function that this returns. That sees the stack and the return address of the original call. */
#define DEFINE_FORWARDER(name, hook, data)                                                     \
    __attribute__((naked)) void name(void) {                                                   \
        __asm__("lea " #data "(%rip), %r11; lea " #hook "(%rip), %r10; jmp cgc_forward"); \
    }

/* Defines a hidden function that jumps through the first of three words: a pointer, its name, and `extra`.
 * Until that pointer is set, it forwards to what `bind(words)` returns. */
#define DEFINE_LAZY_FUNCTION(name, bind, extra)                                                          \
    __asm__(".pushsection .text.cgc_import_" #name ", \"ax\", @progbits\n"                 \
            ".globl " #name "; .hidden " #name "; .type " #name ", @function; .balign 8\n" \
            #name ": .cfi_startproc; jmp *2f(%rip)\n"                                      \
            "1: lea 2f(%rip), %r11; lea " #bind "(%rip), %r10; jmp cgc_forward\n"        \
            ".cfi_endproc; .size " #name ", . - " #name "\n"                               \
            ".section .data.cgc_imports, \"aw\"; .balign 8; 2: .quad 1b, 3f\n"             \
            ".quad " #extra "\n"                                                        \
            ".section .rodata; 3: .asciz \"" #name "\"\n"                                  \
            ".popsection");

// clang-format on

#endif
