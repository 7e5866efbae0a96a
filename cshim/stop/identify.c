/* Telling from a thread's saved registers which system call the stop signal interrupted.
 *
 * The arguments are still in their registers, but the result has replaced the number. That is
 * read from the code before the `syscall` instruction, or from the register or stack slot that it
 * names. This works inside glibc's own functions and for inline calls, where no wrapper could be. */
#include "stop.h"
#include <errno.h>
#include <string.h>

enum { LOOK_BACK = 64, UNKNOWN = -1, WRAPPER_FRAME_BYTES = 1024 };
enum { LOWEST_ADDRESS = 16 * PAGE, CALL_NUMBERS = 512 };

__thread struct cgc_stamp cgc_stamp __attribute__((tls_model("initial-exec")));

/* Registers as instructions number them. */
enum { RAX = 0, RCX = 1, RSP = 4, RBP = 5, R11 = 11 };

bool cgc_is_readable(const void *word) {
    /* The kernel reads the set before it finds fault with the first argument. */
    return word && cgc_syscall4(SYS_rt_sigprocmask, -1, (long)word, 0, CGC_KERNEL_SET_BYTES) == -EINVAL;
}

/* An instruction that does nothing but set a register. Any other has length 0. */
struct load {
    int length, target;
    enum { OTHER, CONSTANT, REGISTER, STACK_SLOT } kind;
    /* The register that is copied, or that the slot is addressed by. */
    int source;
    /* The constant, or the slot's offset. */
    int32_t value;
};

static int32_t four_bytes(const uint8_t *code) {
    int32_t value;
    return memcpy(&value, code, sizeof value), value;
}

/* Reads nothing past the `syscall` instruction at `end`. */
static struct load decode(const uint8_t *start, const uint8_t *end) {
    int prefix = (start[0] & 0xF0) == 0x40, extension = prefix ? start[0] : 0;
    const uint8_t *code = start + prefix;
    int opcode = code[0], operands = code[1], mode = operands >> 6;
    int first = (operands >> 3 & 7) | (extension & 4) << 1, second = (operands & 7) | (extension & 1) << 3;
    if ((opcode & 0xF8) == 0xB8 && code + 5 <= end)
        return (struct load){prefix + (extension & 8 ? 9 : 5), (opcode & 7) | (extension & 1) << 3, CONSTANT, 0,
                             four_bytes(code + 1)};
    if (opcode == 0xC7 && operands >> 3 == 030 && code + 6 <= end)
        return (struct load){prefix + 6, second, CONSTANT, 0, four_bytes(code + 2)};
    if (opcode == 0x31 && mode == 3) return (struct load){prefix + 2, second, first == second ? CONSTANT : OTHER, 0, 0};
    if (opcode == 0x89 && mode == 3) return (struct load){prefix + 2, second, REGISTER, first, 0};
    if (opcode != 0x8B && opcode != 0x8D && opcode != 0x63) return (struct load){0};
    if (mode == 3) return (struct load){prefix + 2, first, REGISTER, second, 0};

    bool indexed = (operands & 7) == RSP, relative = mode == 0 && (operands & 7) == RBP;
    int offset_bytes = mode == 1 ? 1 : mode == 2 || relative ? 4 : 0;
    const uint8_t *offset = code + 2 + indexed;
    if (offset + offset_bytes > end) return (struct load){0};
    bool on_stack = opcode != 0x8D && (second == RSP ? code[2] == 0x24 && !(extension & 2) : second == RBP && !relative);
    return (struct load){offset + offset_bytes - start, first, on_stack ? STACK_SLOT : OTHER, second,
                         mode == 1 ? (int8_t)*offset : mode == 2 ? four_bytes(offset) : 0};
}

/* The registers that the code up to `end` may write: all, unless it only loads some. */
static unsigned written_by(const uint8_t *code, const uint8_t *end) {
    unsigned written = 0;
    while (code < end) {
        struct load load = decode(code, end);
        if (!load.length) return ~0u;
        written |= 1 << load.target;
        code += load.length;
    }
    return code == end ? written : ~0u;
}

/* What `load` gave, if its source still holds that. */
static long loaded_number(struct load load, unsigned changed, const greg_t *registers) {
    static const uint8_t saved_at[] = {REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
                                       REG_R8,  REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15};
    if (load.kind == CONSTANT) return load.value;
    if (load.kind == OTHER || changed & 1 << load.source) return UNKNOWN;
    greg_t source = registers[saved_at[load.source]];
    if (load.kind == REGISTER) return (int32_t)source;
    const uint8_t *slot = (const uint8_t *)source + load.value;
    return cgc_is_readable(slot) ? four_bytes(slot) : UNKNOWN;
}

/* The number that the code from `first` on left in `target` at `end`. The saved `registers` hold
 * what they did there, but for the `lost` ones. */
static long number_in(int target, const uint8_t *end, const uint8_t *first, unsigned lost, const greg_t *registers) {
    for (const uint8_t *code = end - 2; code >= first; code--) {
        struct load load = decode(code, end);
        unsigned written = load.length && load.target == target ? written_by(code + load.length, end) : ~0u;
        if (written & 1 << target) continue;
        /* The byte before may be a prefix that names other registers. */
        struct load longer = decode(code - 1, end);
        bool has_prefix = (code[-1] & 0xF0) == 0x40 && longer.length == load.length + 1 &&
                          (longer.target != target || longer.kind != OTHER);
        if (has_prefix) load = longer;
        if (load.target != target) continue;
        unsigned changed = lost | written | 1 << target;
        /* glibc 2.17 and 2.28 pass some numbers through rcx, which the call destroys. */
        long number = target == RAX && load.kind == REGISTER && load.source != RAX && changed & 1 << load.source
                          ? number_in(load.source, code - has_prefix, first, changed, registers)
                          : loaded_number(load, changed, registers);
        if (number >= 0 && number < CALL_NUMBERS) return number;
    }
    return UNKNOWN;
}

static long number_before(const uint8_t *call, const greg_t *registers) {
    /* Since 2.41, glibc makes a call from one place while it can be cancelled. Its caller was
     * given the number as a seventh argument. */
    static const uint8_t bridge[] = {0x4C, 0x8B, 0x4C, 0x24, 0x10, 0x4C, 0x89, 0x5C, 0x24, 0x08};
    if (memcmp(call - sizeof bridge, bridge, sizeof bridge) == 0) {
        const long *number = cgc_first_stack_argument((long)call, registers[REG_RSP], registers[REG_RBP]);
        return number ? *number : UNKNOWN;
    }
    return number_in(RAX, call, call - LOOK_BACK, 1 << RCX | 1 << R11, registers);
}

/* With the number out of reach, sleeps, `poll` and futex waits can still be restarted, from the kernel's
 * own record. That record may be an older call's, so the arguments must fit one of them. */
static bool may_have_restart_record(const struct cgc_call *call) {
    unsigned long first = call->arguments[0];
    return first >= LOWEST_ADDRESS || (first <= CLOCK_TAI && call->arguments[1] == 0);
}

/* liburing's calls are inline, and its compiler may put anything between the number and the call. */
static bool is_ring_wait(const uint8_t *instruction, const struct cgc_call *call) {
    if ((unsigned long)call->arguments[0] > INT32_MAX || !(call->arguments[3] & CGC_RING_WAITS) || (uint32_t)call->arguments[3] > UINT8_MAX)
        return false;
    for (const uint8_t *code = instruction - 5; code >= instruction - LOOK_BACK; code--) {
        if (code[0] == 0xB8 && four_bytes(code + 1) == CGC_IO_URING_ENTER) return true;
        if (code[3] == 0x0F && code[4] == 0x05) break;
    }
    return false;
}

/* A signal that is ignored makes the kernel rewind even these calls. Had ours come first they would
 * have failed, and they must be treated so: its return would erase the kernel's restart record. */
static bool fails_after_any_handler(long number) {
    return number == SYS_restart_syscall || number == SYS_select || number == SYS_pselect6 || number == SYS_ppoll ||
           number == SYS_pause || number == SYS_rt_sigsuspend;
}

enum cgc_interruption cgc_identify(ucontext_t *context, struct cgc_call *call) {
    greg_t *registers = context->uc_mcontext.gregs;
    /* `syscall` leaves the address of the next instruction in rcx. */
    const uint8_t *after = (const uint8_t *)registers[REG_RCX], *instruction = after - CGC_SYSCALL_BYTES;
    bool rewound = (const uint8_t *)registers[REG_RIP] == instruction;
    long result = registers[REG_RAX];
    if (!rewound && (registers[REG_RIP] != registers[REG_RCX] || (result < 0 && result != -EINTR)))
        return CGC_UNDISTURBED;
    if ((uintptr_t)after % PAGE < 2 * LOOK_BACK && !cgc_is_readable(instruction - LOOK_BACK - 1))
        return CGC_UNDISTURBED;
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
    if (call->number == UNKNOWN && is_ring_wait(instruction, call)) call->number = CGC_IO_URING_ENTER;
    /* Without an offset or flags, these are the plain calls. */
    if ((call->number == SYS_preadv2 || call->number == SYS_pwritev2) && call->arguments[3] == -1 && !(int)call->arguments[5])
        call->number = call->number == SYS_preadv2 ? SYS_readv : SYS_writev;
    if (call->number == UNKNOWN && may_have_restart_record(call)) call->number = SYS_restart_syscall;
    if (rewound && fails_after_any_handler(call->number)) {
        registers[REG_RIP] = registers[REG_RCX];
        registers[REG_RAX] = -EINTR;
        return CGC_FAILED;
    }
    return rewound ? CGC_REWOUND : result == -EINTR ? CGC_FAILED : CGC_CUT_SHORT;
}
