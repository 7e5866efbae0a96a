/* Telling from a thread's saved registers which system call the stop signal interrupted.
 *
 * The arguments are still in their registers, but the result has replaced the number. That is
 * read from the code before the `syscall` instruction, which works inside glibc's own functions
 * and for inline calls, where no wrapper could be. */
#include "shim.h"
#include <errno.h>
#include <string.h>

enum { SYSCALL_BYTES = 2, LOOK_BACK = 40, UNKNOWN = -1, WRAPPER_FRAME_BYTES = 1024 };
enum { PAGE = 4096, LOWEST_ADDRESS = 16 * PAGE };

__thread struct cgc_stamp cgc_stamp __attribute__((tls_model("initial-exec")));

static bool is_readable(const uint8_t *code) {
    /* The kernel reads the set before it finds fault with the first argument. */
    return cgc_syscall4(SYS_rt_sigprocmask, -1, (long)code, 0, CGC_KERNEL_SET_BYTES) == -EINVAL;
}

/* The length of an instruction that loads some register other than rax, or 0 for any other. */
static int argument_load_length(const uint8_t *code) {
    int prefix = (code[0] & 0xF0) == 0x40, extension = prefix ? code[0] : 0;
    int opcode = code[prefix], operands = code[prefix + 1], mode = operands >> 6;
    int first = (operands >> 3 & 7) | (extension & 4) << 1, second = (operands & 7) | (extension & 1) << 3;
    if ((opcode & 0xF8) == 0xB8) return (opcode & 7) || extension & 1 ? prefix + (extension & 8 ? 9 : 5) : 0;
    if ((opcode == 0x89 || opcode == 0x31) && mode == 3) return second ? prefix + 2 : 0;
    if (opcode == 0xC7 && operands >> 3 == 030) return second ? prefix + 6 : 0;
    if ((opcode != 0x8B && opcode != 0x8D && opcode != 0x63) || first == 0) return 0;
    bool indexed = mode != 3 && (operands & 7) == 4, relative = mode == 0 && (operands & 7) == 5;
    return prefix + 2 + indexed + (mode == 1 ? 1 : mode == 2 || relative ? 4 : 0);
}

static bool only_loads_arguments(const uint8_t *code, const uint8_t *end) {
    for (int length = 1; code < end && length; code += length) length = argument_load_length(code);
    return code == end;
}

static long number_before(const uint8_t *call, const greg_t *registers) {
    /* Since 2.41, glibc makes every call that can be cancelled from one place. Its caller was
     * given the number as a seventh argument. */
    static const uint8_t bridge[] = {0x4C, 0x8B, 0x4C, 0x24, 0x10, 0x4C, 0x89, 0x5C, 0x24, 0x08};
    if (memcmp(call - sizeof bridge, bridge, sizeof bridge) == 0) {
        const long *number = cgc_first_stack_argument((long)call, registers[REG_RSP], registers[REG_RBP]);
        return number ? *number : UNKNOWN;
    }
    for (const uint8_t *code = call - 2; code >= call - LOOK_BACK; code--) {
        if ((code[-1] & 0xF1) == 0x41 && argument_load_length(code - 1) && only_loads_arguments(code - 1, call))
            continue; /* the tail of a load of r8 */
        if (code[0] == 0x31 && code[1] == 0xC0 && only_loads_arguments(code + 2, call)) return SYS_read;
        if (code[0] == 0xB8 && code + 5 <= call && code[2] < 2 && !code[3] && !code[4] &&
            only_loads_arguments(code + 5, call))
            return code[1] | code[2] << 8;
    }
    return UNKNOWN;
}

/* With the number out of reach, sleeps, `poll` and futex waits can still go on, from the kernel's
 * own record. That record may be an older call's, so the arguments must fit one of them. */
static bool may_have_restart_record(const struct cgc_call *call) {
    unsigned long first = call->arguments[0];
    return first >= LOWEST_ADDRESS || (first <= CLOCK_TAI && call->arguments[1] == 0);
}

enum cgc_interruption cgc_identify(ucontext_t *context, struct cgc_call *call) {
    const greg_t *registers = context->uc_mcontext.gregs;
    /* `syscall` leaves the address of the next instruction in rcx. */
    const uint8_t *after = (const uint8_t *)registers[REG_RCX], *instruction = after - SYSCALL_BYTES;
    bool rewound = (const uint8_t *)registers[REG_RIP] == instruction;
    long result = registers[REG_RAX];
    if (!rewound && (registers[REG_RIP] != registers[REG_RCX] || (result <= 0 && result != -EINTR)))
        return CGC_UNDISTURBED;
    if ((uintptr_t)after % PAGE < 2 * LOOK_BACK && !is_readable(instruction - LOOK_BACK - 1)) return CGC_UNDISTURBED;
    if (instruction[0] != 0x0F || instruction[1] != 0x05) return CGC_UNDISTURBED;

    int64_t now = cgc_now();
    bool stamped = cgc_stamp.frame - registers[REG_RSP] < WRAPPER_FRAME_BYTES;
    *call = (struct cgc_call){
        .number = rewound                                    ? result
                  : after == (const uint8_t *)cgc_syscall_done ? registers[REG_RBX]
                                                               : number_before(instruction, registers),
        .arguments = {registers[REG_RDI], registers[REG_RSI], registers[REG_RDX], registers[REG_R10],
                      registers[REG_R8], registers[REG_R9]},
        .context = context,
        .started = stamped ? cgc_stamp.started : now,
        .interrupted = now,
    };
    if (call->number == UNKNOWN && may_have_restart_record(call)) call->number = SYS_restart_syscall;
    return rewound ? CGC_REWOUND : result == -EINTR ? CGC_FAILED : CGC_CUT_SHORT;
}
