/* Proving which system call a thread has made, once its result has replaced the number in rax.
 *
 * The number is followed backwards from the `syscall` instruction, through copies and into the caller,
 * until it is a constant or lies in a register or stack slot that nothing has changed since. So this
 * works for inline calls, and rests on no release's way of writing glibc.
 *
 * Invariant: a number is given only if every path to the call yields that same one. A function is decoded
 * whole, from the start that its unwinding tables give, so that no instruction is misread and none of
 * its direct jumps is missed. Whatever is not understood ends the search without a number. Compilers are
 * trusted not to enter the few instructions in question from outside, or by a table as well as from above. */
#include "arch.h"
#include "instructions.h"

enum { NO_PATH = -3, CALL_NUMBERS = 1024, WINDOW = 64, CALL_BYTES = 5 };
/* These bound the handler's stack and time. */
enum { MOST_DEPTH = 4, MOST_DECODED_BYTES = 256 * 1024 };

struct search {
    const greg_t *registers;
    long bytes_left;
};

/* What is known at a point on the way to the call. */
struct path {
    struct cgc_extent function;
    const uint8_t *at;
    /* The value of rsp there, and the part of the stack that is written from there on. */
    uintptr_t stack_pointer;
    struct cgc_extent stored;
    /* The registers that are written from there on, and the one that holds the number. */
    uint16_t changed;
    uint8_t holder, depth;
};

/* Bit `n` is about the byte `n` before the point. */
struct window {
    uint64_t starts, targets;
};

static long follow(struct search *search, struct path path);

static long agreed(long one, long other) {
    if (one == NO_PATH || other == NO_PATH) return one == NO_PATH ? other : one;
    return one == other ? one : CGC_NUMBER_UNKNOWN;
}

static bool is_unknown(long number) { return number < 0 && number != NO_PATH; }

static long checked(int32_t number) { return number >= 0 && number < CALL_NUMBERS ? number : CGC_NUMBER_UNKNOWN; }

/* Where a jump or branch leads, or null. */
static const uint8_t *target_of(const uint8_t *code, struct cgc_instruction found) {
    return found.kind == JUMP || found.kind == BRANCH ? code + found.length + found.value : NULL;
}

static bool pay_for_decoding(struct search *search, const struct path *path) {
    return (search->bytes_left -= path->function.end - path->function.start) >= 0;
}

/* Finds no start if the function cannot be decoded. */
static struct window window_before(struct search *search, const struct path *path) {
    struct window window = {0, 0};
    const uint8_t *code = (const uint8_t *)path->function.start, *end = (const uint8_t *)path->function.end;
    if (!pay_for_decoding(search, path)) return window;
    for (struct cgc_instruction found; code < end; code += found.length) {
        if (!(found = cgc_decode(code, end)).length) return (struct window){0, 0};
        uintptr_t start = (uintptr_t)path->at - (uintptr_t)code;
        uintptr_t target = (uintptr_t)path->at - (uintptr_t)target_of(code, found);
        if (start < WINDOW) window.starts |= 1UL << start;
        if (target < WINDOW) window.targets |= 1UL << target;
    }
    return window;
}

static long by_jumps(struct search *search, struct path path) {
    const uint8_t *here = path.at, *end = (const uint8_t *)path.function.end;
    long number = pay_for_decoding(search, &path) ? NO_PATH : CGC_NUMBER_UNKNOWN;
    for (path.at = (const uint8_t *)path.function.start; path.at < end && !is_unknown(number);) {
        struct cgc_instruction found = cgc_decode(path.at, end);
        if (target_of(path.at, found) == here)
            number = agreed(number, found.written ? CGC_NUMBER_UNKNOWN : follow(search, path));
        path.at += found.length ?: 1;
    }
    return number;
}

/* A caller that does not name this very function may have reached it through code that changes registers. */
static long by_caller(struct search *search, struct path path) {
    const uint8_t *const *top = (const uint8_t *const *)path.stack_pointer;
    if (path.changed & 1 << RSP || !cgc_is_readable(top)) return CGC_NUMBER_UNKNOWN;
    const uint8_t *callee = path.at;
    path.at = *top - CALL_BYTES, path.stack_pointer += sizeof *top;
    path.function = cgc_function_at((uintptr_t)path.at);
    struct cgc_instruction call = cgc_decode(path.at, (const uint8_t *)path.function.end);
    bool is_direct = call.length == CALL_BYTES && call.kind == DIRECT_CALL && *top + call.value == callee;
    long number = is_direct ? follow(search, path) : CGC_NUMBER_UNKNOWN;
    return number < 0 && path.holder == RDI ? CGC_NUMBER_WAS_ARGUMENT : number;
}

static uintptr_t saved(const struct search *search, int reg) {
    static const uint8_t places[] = {REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
                                     REG_R8,  REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15};
    return search->registers[places[reg]];
}

/* The place on the stack that a load or store names, or zero. */
static uintptr_t slot_of(const struct search *search, const struct path *path, struct cgc_instruction found) {
    if ((found.source != RSP && found.source != RBP) || path->changed & 1 << found.source) return 0;
    return (found.source == RSP ? path->stack_pointer : saved(search, RBP)) + found.value;
}

static void note_store(struct path *path, uintptr_t start, size_t size) {
    if (start < path->stored.start) path->stored.start = start;
    if (start + size > path->stored.end) path->stored.end = start + size;
}

/* Moves the path back over an instruction. Returns NO_PATH unless that settles the number. */
static long step_back(const struct search *search, struct path *path, struct cgc_instruction found) {
    if (found.pushed > 0) note_store(path, path->stack_pointer, sizeof(long));
    path->at -= found.length, path->stack_pointer += found.pushed, path->changed |= found.written;
    uintptr_t slot = slot_of(search, path, found);
    if (found.kind == STORE && (found.source == RSP || found.source == RBP))
        note_store(path, slot, slot ? found.size : UINTPTR_MAX);
    if (!(found.written & 1 << path->holder)) return NO_PATH;
    if (found.kind == CONSTANT) return checked(found.value);
    if (found.kind == COPY && found.source != RSP) {
        path->holder = found.source;
        return path->changed & 1 << found.source ? NO_PATH : checked(saved(search, found.source));
    }
    bool is_intact = slot + sizeof(int32_t) <= path->stored.start || slot >= path->stored.end;
    if (found.kind != LOAD || !is_intact || !cgc_is_readable((const void *)slot)) return CGC_NUMBER_UNKNOWN;
    return checked(*(const int32_t *)slot);
}

static long follow(struct search *search, struct path path) {
    struct window window = ++path.depth <= MOST_DEPTH ? window_before(search, &path) : (struct window){0, 0};
    long number = window.starts & 1 ? NO_PATH : CGC_NUMBER_UNKNOWN;
    /* Padding aside, code that no direct jump leads to may still be reached by a computed one. */
    for (bool is_explained = false; !is_unknown(number);) {
        if (window.starts == 1 && (uintptr_t)path.at != path.function.start) {
            if ((window = window_before(search, &path)).starts <= 1) break;
        }
        if (window.targets & 1) number = agreed(number, by_jumps(search, path)), is_explained = true;
        if ((uintptr_t)path.at == path.function.start) return agreed(number, by_caller(search, path));
        int length = __builtin_ctzl(window.starts >> 1) + 1;
        struct cgc_instruction found = cgc_decode(path.at - length, path.at);
        if (found.kind == JUMP || found.kind == DEAD_END) return is_explained ? number : CGC_NUMBER_UNKNOWN;
        long settled = step_back(search, &path, found);
        if (settled != NO_PATH) return agreed(number, settled);
        is_explained &= found.kind == NOP;
        window.starts >>= length, window.targets >>= length;
    }
    return CGC_NUMBER_UNKNOWN;
}

long cgc_call_number(const ucontext_t *context) {
    const greg_t *registers = context->uc_mcontext.gregs;
    if (cgc_is_rewound(context)) return registers[REG_RAX];
    if (cgc_is_own_call(context)) return registers[REG_RBX];
    struct path path = {
        .function = cgc_function_at(cgc_call_site(context)),
        .at = (const uint8_t *)cgc_call_site(context),
        .stack_pointer = registers[REG_RSP],
        .stored = {UINTPTR_MAX, 0},
        .changed = 1 << RAX | 1 << RCX | 1 << R11,
        .holder = RAX,
    };
    return follow(&(struct search){registers, MOST_DECODED_BYTES}, path);
}
