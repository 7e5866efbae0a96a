/* The functions of glibc that cgc calls for itself, the compilers' `memcpy` and its kin included.
 *
 * The loader would bind such a call to the first definition in the process. That may be another
 * library's, which allocates, takes a lock that a stopped thread holds, or lies about the time. So
 * each name has a hidden definition here, which on its first call finds glibc's own. The library
 * thus asks the loader for no version of these, and what an old libc lacks can come from fallbacks.c. */
#include "../shim.h"
#include "bind.h"

struct import {
    void *function;
    const char *name;
    void *fallback;
};

__attribute__((naked)) void cgc_forward(void) {
    __asm__(".irp register, rax, r9, r8, rcx, rdx, rsi, rdi\n"
            "  push %\\register; .cfi_adjust_cfa_offset 8\n"
            ".endr\n"
            "mov %r11, %rdi; mov %rsp, %rsi; call *%r10; mov %rax, %r11\n"
            ".irp register, rdi, rsi, rdx, rcx, r8, r9, rax\n"
            "  pop %\\register; .cfi_adjust_cfa_offset -8\n"
            ".endr\n"
            "jmp *%r11");
}

__attribute__((used)) static void *bind_import(struct import *import) {
    void *function = cgc_glibc_symbol(import->name) ?: import->fallback;
    if (!function) {
        static const char message[] = "cgc: this glibc is too old: it lacks a function that cgc needs\n";
        cgc_syscall4(SYS_write, 2, (long)message, sizeof message - 1, 0);
        cgc_syscall4(SYS_exit_group, 127, 0, 0, 0);
    }
    __atomic_store_n(&import->function, function, __ATOMIC_RELAXED);
    return function;
}

#define IMPORT_OR(name, fallback)                                                          \
    __asm__(".pushsection .text.cgc_import_" #name ", \"ax\", @progbits\n"                 \
            ".globl " #name "; .hidden " #name "; .type " #name ", @function; .balign 8\n" \
            #name ": .cfi_startproc; jmp *2f(%rip)\n"                                      \
            "1: lea 2f(%rip), %r11; lea bind_import(%rip), %r10; jmp cgc_forward\n"        \
            ".cfi_endproc; .size " #name ", . - " #name "\n"                               \
            ".section .data.cgc_imports, \"aw\"; .balign 8; 2: .quad 1b, 3f\n"             \
            ".quad " #fallback "\n"                                                        \
            ".section .rodata; 3: .asciz \"" #name "\"\n"                                  \
            ".popsection");

#define IMPORT(name) IMPORT_OR(name, 0)

IMPORT(_IO_list_lock)
IMPORT(_IO_list_unlock)
IMPORT(__errno_location)
IMPORT(abort)
IMPORT(bcmp)
IMPORT(clock_gettime)
IMPORT(getauxval)
IMPORT(memcmp)
IMPORT(memcpy)
IMPORT(memmove)
IMPORT(memset)
IMPORT(pthread_mutex_lock)
IMPORT(pthread_mutex_unlock)
IMPORT(raise)
IMPORT(strchr)
IMPORT(strcmp)
IMPORT(strlen)
IMPORT(strncmp)

IMPORT_OR(__cxa_thread_atexit_impl, cgc_no_thread_atexit)
IMPORT_OR(_dl_find_object, cgc_find_object_in_list)
IMPORT_OR(pthread_key_create, cgc_late_key_create)
IMPORT_OR(pthread_key_delete, cgc_late_key_delete)
IMPORT_OR(pthread_once, cgc_late_once)
IMPORT_OR(pthread_setspecific, cgc_late_setspecific)
IMPORT_OR(strerrordesc_np, cgc_listed_error)
