/* System calls at addresses that the stop handler recognizes, and jumps between functions and stacks. */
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

/* For stubs.h: calls r10 with r11 and the address of the six argument registers, and jumps to its result. */
function cgc_forward
        .irp register, rax, r9, r8, rcx, rdx, rsi, rdi
        push \register
        .cfi_adjust_cfa_offset 8
        .endr
        mov rdi, r11
        mov rsi, rsp
        call r10
        mov r11, rax
        .irp register, rdi, rsi, rdx, rcx, r8, r9, rax
        pop \register
        .cfi_adjust_cfa_offset -8
        .endr
        jmp r11
end cgc_forward

/* Zeroes the bytes from \start to \end, using no stack. It skips leading zeroes, since to write to a
 * page that the handler never reached would cost memory. */
.macro erase start, end
        mov rdi, \start
        mov rcx, \end
        xor eax, eax
.Lskip\@:
        lea r11, [rdi + 8]
        cmp r11, rcx
        ja .Lfill\@
        cmp [rdi], rax
        jne .Lfill\@
        mov rdi, r11
        jmp .Lskip\@
.Lfill\@:
        sub rcx, rdi
        rep stosb
.endm

/* Makes an interrupted cgc_repeat, whose context is at rdi, return rsi. */
function cgc_leave_repeat
        .cfi_undefined rip
        add rdi, 40                     /* the saved registers */
        mov r12, [rdi + 4 * 8]
        mov r13, [rdi + 5 * 8]
        mov r14, [rdi + 6 * 8]
        mov r15, [rdi + 7 * 8]
        mov rbp, [rdi + 10 * 8]
        mov rsp, [rdi + 15 * 8]
        erase rdx, rcx
        mov rax, rsi
        jmp cgc_repeat_done
end cgc_leave_repeat

/* Returns from a signal by the context at rdi, having unmapped r8 bytes at rcx unless that is null. */
function cgc_erase_and_return
        .cfi_undefined rip
        mov rsp, rdi
        mov r9, rcx
        erase rsi, rdx
        test r9, r9
        jz 1f
        mov eax, 11                     /* munmap */
        mov rdi, r9
        mov rsi, r8
        syscall
1:      mov eax, 15                     /* rt_sigreturn */
        syscall
end cgc_erase_and_return

/* Calls rcx(r8) below r8, as the handler whose context is at rdi. */
function cgc_erase_and_call
        .cfi_def_cfa rdi, 0
        mov rbx, rdi
        .cfi_def_cfa rbx, 0
        mov r9, rcx
        mov rsp, r8
        and rsp, -16
        erase rsi, rdx
        mov rdi, r8
        call r9
        ud2
end cgc_erase_and_call

/* Unwinders and debuggers know a signal frame by exactly these bytes, outside any function. */
        .p2align 4
        nop
label cgc_return_from_signal
        .byte 0x48, 0xc7, 0xc0, 0x0f, 0x00, 0x00, 0x00
        syscall

        .section .note.GNU-stack, "", @progbits
