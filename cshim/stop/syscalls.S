/* System calls at addresses that the stop handler recognizes, and its jumps between stacks. */
        .intel_syntax noprefix
        .text

.macro label name
        .globl \name
        .hidden \name
\name:
.endm

.macro function name
        .type \name, @function
        .p2align 4
        label \name
        .cfi_startproc
.endm

.macro end name
        .cfi_endproc
        .size \name, . - \name
.endm

/* Keeps the call's number in rbx, since the kernel overwrites rax. */
function cgc_syscall
        push rbx
        .cfi_adjust_cfa_offset 8
        .cfi_offset rbx, -16
        mov rbx, rdi
        mov rax, rdi
        mov rdi, rsi
        mov rsi, rdx
        mov rdx, rcx
        mov r10, r8
        mov r8, r9
        mov r9, [rsp + 16]
        syscall
label cgc_syscall_done
        pop rbx
        .cfi_adjust_cfa_offset -8
        ret
end cgc_syscall

/* Makes the `struct cgc_call` in rdi, which stays in rbx. */
function cgc_repeat
        push rbx
        .cfi_adjust_cfa_offset 8
        .cfi_offset rbx, -16
        mov rbx, rdi
        mov rsi, [rbx + 56]
        test rsi, rsi
        jz cgc_repeat_unmasked
        mov eax, 14                     /* rt_sigprocmask */
        mov edi, 2                      /* SIG_SETMASK */
        xor edx, edx
        mov r10d, 8
        syscall
label cgc_repeat_unmasked
        mov rax, [rbx]
        mov rdi, [rbx + 8]
        mov rsi, [rbx + 16]
        mov rdx, [rbx + 24]
        mov r10, [rbx + 32]
        mov r8, [rbx + 40]
        mov r9, [rbx + 48]
        syscall
label cgc_repeat_done
        pop rbx
        .cfi_adjust_cfa_offset -8
        ret
end cgc_repeat

/* Makes an interrupted cgc_repeat, whose saved registers are at rdi, return rsi. */
function cgc_leave_repeat
        .cfi_undefined rip
        mov rax, rsi
        mov r12, [rdi + 4 * 8]
        mov r13, [rdi + 5 * 8]
        mov r14, [rdi + 6 * 8]
        mov r15, [rdi + 7 * 8]
        mov rbp, [rdi + 10 * 8]
        mov rsp, [rdi + 15 * 8]
        jmp cgc_repeat_done
end cgc_leave_repeat

/* Enters rsi(rdx, rcx) as if the kernel had built its signal frame at rdi. */
function cgc_call_as_handler
        .cfi_undefined rip
        mov rsp, rdi
        mov rax, rsi
        mov rdi, rdx
        mov rsi, rcx
        jmp rax
end cgc_call_as_handler

/* Says that DWARF register \number is saved in gregs[\index] of the context at rsp. */
.macro saved number, index
        .cfi_escape 0x10, \number, 3, 0x77, ((40 + 8 * \index) & 0x7f) | 0x80, (40 + 8 * \index) >> 7
.endm

/* Where the program's handlers return to. Unwinders look up the byte before a return address. */
        .type cgc_signal_frame, @function
        .p2align 4
cgc_signal_frame:
        .cfi_startproc simple
        .cfi_signal_frame
        .cfi_escape 0x0f, 4, 0x77, 0xa0, 0x01, 0x06     /* the frame's address is the saved rsp */
        saved 8, 0; saved 9, 1; saved 10, 2; saved 11, 3; saved 12, 4; saved 13, 5
        saved 14, 6; saved 15, 7; saved 5, 8; saved 4, 9; saved 6, 10; saved 3, 11
        saved 1, 12; saved 0, 13; saved 2, 14; saved 7, 15; saved 16, 16
        nop
label cgc_return_from_handler
        mov rdi, rsp
        call cgc_make_result_final
        mov eax, 15                     /* rt_sigreturn */
        syscall
end cgc_signal_frame

/* Unwinders and debuggers know a signal frame by exactly these bytes, outside any function. */
        .p2align 4
        nop
label cgc_return_from_signal
        .byte 0x48, 0xc7, 0xc0, 0x0f, 0x00, 0x00, 0x00
        syscall

        .section .note.GNU-stack, "", @progbits
