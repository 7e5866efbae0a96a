/* Decoding instructions: the length of any, and the effects of the common ones. */
#include "instructions.h"

/* What follows an opcode, a row for each first hexadecimal digit.
 *
 *   .  nothing       m  operands (ModRM)   b, B  a byte, alone or after operands
 *   w  two bytes     e  three bytes        z, Z  two or four bytes, likewise
 *   a  an address    v  up to eight bytes  t     operands, and a constant if it is `test`
 *   j  a short jump  J  a long one         p     it is a prefix       !  unknown */
static const char shapes[2][16][17] = {
    {"mmmmbz!!mmmmbz!!", "mmmmbz!!mmmmbz!!", "mmmmbzp!mmmmbzp!", "mmmmbzp!mmmmbzp!", //
     "pppppppppppppppp", "................", "!!!mppppzZbB....", "jjjjjjjjjjjjjjjj", //
     "BZ!Bmmmmmmmmmmmm", "..........!.....", "aaaa....bz......", "bbbbbbbbvvvvvvvv", //
     "BBw.!!BZe.w..b!.", "mmmm!!!.mmmmmmmm", "jjjjbbbbJJ!j....", "p.pp..tt......mm"},
    {"mmmm!.....!.!m.B", "mmmmmmmmmmmmmmmm", "mmmm!!!!mmmmmmmm", "......!.!!!!!!!!", //
     "mmmmmmmmmmmmmmmm", "mmmmmmmmmmmmmmmm", "mmmmmmmmmmmmmmmm", "BBBBmmm.mm!!mmmm", //
     "JJJJJJJJJJJJJJJJ", "mmmmmmmmmmmmmmmm", "...mBm!!...mBmmm", "mmmmmmmmmmBmmmmm", //
     "mmBmBBBm........", "mmmmmmmmmmmmmmmm", "mmmmmmmmmmmmmmmm", "mmmmmmmmmmmmmmmm"},
};

/* What it may write, apart from flags and vector registers.
 *
 *   -  nothing       r  the register operand      m  the other operand    s  that, if it is memory
 *   a  rax           o  the opcode's own register x  both, rax and rdx    *  anything */
static const char effects[2][16][17] = {
    {"mmrraa**mmrraa**", "mmrraa**mmrraa**", "mmrraa**mmrraa**", "mmrraa**------**", //
     "****************", "--------oooooooo", "***r****-r-r****", "----------------", //
     "mm*m--xxmmrr*r**", "o*******ax******", "********--******", "oooooooooooooooo", //
     "mm****mm********", "mmmm************", "*********-*-****", "******xx******mm"},
    {"****************", "-s-s---s-*****m-", "********-s-srr--", "****************", //
     "rrrrrrrrrrrrrrrr", "r---------------", "----------------", "--------******ms", //
     "----------------", "mmmmmmmmmmmmmmmm", "***-*******m***r", "xx*m**rr**mmrrrr", //
     "xx-s-r-*oooooooo", "------sr--------", "-------s--------", "-------*-------*"},
};

enum { WIDE = 8, LONGEST = 15, ENDBR64 = 0xFA, ALL_REGISTERS = 0xFFFF };

/* An instruction, taken apart. */
struct parts {
    const uint8_t *next, *end;
    /* Map 0 has the opcodes of one byte, and map 1 those after 0F. */
    uint8_t map, opcode, rex, operands;
    bool is_narrow, is_vector, has_odd_address;
    /* `other` is a register. Otherwise the operand is memory, at `base` plus `offset` if that is all. */
    uint8_t reg, other, base;
    int32_t offset, constant;
};

/* Past the end it gives zeroes, and goes on counting. */
static int32_t take(struct parts *parts, int bytes) {
    uint32_t value = 0;
    for (int i = 0; i < bytes; i++, parts->next++)
        if (parts->next < parts->end && i < 4) value |= (uint32_t)*parts->next << 8 * i;
    return bytes == 1 ? (int8_t)value : (int32_t)value;
}

static char entry(const char table[2][16][17], const struct parts *parts) {
    return table[parts->map][parts->opcode >> 4][parts->opcode & 15];
}

/* Returns the opcode's shape. */
static char take_opcode(struct parts *parts) {
    uint8_t byte;
    while (byte = parts->opcode = take(parts, 1), entry(shapes, parts) == 'p') {
        parts->rex = byte >> 4 == 4 ? byte : 0;
        parts->is_narrow |= byte == 0x66;
        parts->has_odd_address |= byte == 0x64 || byte == 0x65 || byte == 0x67;
    }
    if (byte == 0x0F) {
        byte = take(parts, 1);
        parts->map = byte == 0x38 ? 2 : byte == 0x3A ? 3 : 1;
        parts->opcode = parts->map == 1 ? byte : take(parts, 1);
    } else if (byte == 0xC5 || byte == 0xC4 || byte == 0x62) {
        /* VEX and EVEX hold the map, and the bits of REX inverted. */
        uint8_t first = take(parts, byte == 0xC5 ? 1 : byte == 0xC4 ? 2 : 3);
        parts->map = byte == 0xC5 ? 1 : first & 7;
        parts->rex = (uint8_t)~first >> 5 & (byte == 0xC5 ? 4 : 7);
        parts->opcode = take(parts, 1);
        parts->is_vector = true;
        /* EVEX scales its offsets. */
        parts->has_odd_address |= byte == 0x62;
        if (parts->map == 0 || parts->map == 4 || parts->map == 7) return '!';
    }
    return parts->map < 2 ? entry(shapes, parts) : parts->map == 3 ? 'B' : 'm';
}

static void take_operands(struct parts *parts) {
    parts->operands = take(parts, 1);
    int mode = parts->operands >> 6, base = parts->operands & 7, high = (parts->rex & 1) << 3;
    parts->reg = (parts->operands >> 3 & 7) | (parts->rex & 4) << 1;
    if (mode == 3) return (void)(parts->other = base | high);
    if (base == RSP) {
        uint8_t index = take(parts, 1);
        base = index & 7;
        parts->has_odd_address |= (index >> 3 & 7) != RSP || parts->rex & 2;
    }
    bool has_base = mode != 0 || base != RBP;
    parts->offset = take(parts, mode == 1 ? 1 : mode == 2 || !has_base ? 4 : 0);
    if (has_base && !parts->has_odd_address) parts->base = base | high;
}

static int constant_bytes(char shape, const struct parts *parts) {
    int usual = parts->is_narrow && !(parts->rex & WIDE) ? 2 : 4;
    if (shape == 't') return (parts->reg & 7) > 1 ? 0 : parts->opcode & 1 ? usual : 1;
    if (shape == 'b' || shape == 'B' || shape == 'j') return 1;
    if (shape == 'z' || shape == 'Z') return usual;
    if (shape == 'v') return parts->rex & WIDE ? 8 : usual;
    return shape == 'J' ? 4 : shape == 'w' ? 2 : shape == 'e' ? 3 : shape == 'a' ? 8 : 0;
}

/* Without REX, a byte's registers 4 to 7 are parts of the first four. */
static unsigned bit_of(int reg, const struct parts *parts) {
    int opcode = parts->opcode;
    bool is_byte = parts->map           ? opcode >> 4 == 9 || opcode == 0xB0 || opcode == 0xC0
                   : opcode >> 4 == 0xB ? opcode < 0xB8
                                        : opcode >> 4 != 5 && !(opcode & 1);
    return reg == NO_REGISTER ? 0 : 1 << (is_byte && !parts->rex ? reg & 3 : reg);
}

static char effect_of(const struct parts *parts) {
    int opcode = parts->opcode, variant = parts->reg & 7;
    /* VEX reuses the opcodes of `cmov` and `set` for masks. */
    if (parts->map > 1 || (parts->is_vector && (opcode >> 4 == 4 || opcode >> 4 == 9))) return '*';
    if (parts->map) return opcode == 0x1E && parts->operands == ENDBR64 ? '-' : entry(effects, parts);
    if (opcode >= 0x80 && opcode <= 0x83 && variant == 7) return '-';
    if ((opcode == 0xF6 || opcode == 0xF7) && variant < 4) return variant < 2 ? '-' : 'm';
    if (opcode == 0xFF && variant > 1) return variant == 6 ? '-' : '*';
    if (opcode == 0x90) return parts->rex & 1 ? '*' : '-';
    return entry(effects, parts);
}

static struct cgc_instruction with_effects(const struct parts *parts) {
    struct cgc_instruction found = {.kind = OTHER, .source = parts->base, .value = parts->offset};
    char effect = effect_of(parts);
    if (effect == '*') found.written = ALL_REGISTERS;
    if (effect == 'r' || effect == 'x') found.written |= bit_of(parts->reg, parts);
    if (effect == 'm' || effect == 'x') found.written |= bit_of(parts->other, parts);
    if (effect == 'a' || effect == 'x') found.written |= 1 << RAX | (effect == 'x') << RDX;
    if (effect == 'o') found.written = bit_of((parts->opcode & 7) | (parts->rex & 1) << 3, parts);
    if ((effect == 'm' || effect == 'x' || effect == 's') && parts->base != NO_REGISTER) {
        found.kind = STORE;
        found.size = parts->is_vector ? 32 : effect == 's' ? 16 : parts->rex & WIDE || parts->map ? 8 : 4;
    }
    return found;
}

/* Picks out the instructions of map 0 that move a whole number, or the stack pointer by a known amount. */
static void note_moves(const struct parts *parts, struct cgc_instruction *found) {
    int opcode = parts->opcode, variant = parts->reg & 7;
    bool is_register = parts->other != NO_REGISTER;
    if (parts->is_narrow) {
        if (opcode >> 4 == 5 || opcode == 0x68 || opcode == 0x6A || opcode == 0xFF) found->written = ALL_REGISTERS;
    } else if (opcode >> 3 == 0xB8 >> 3 || (opcode == 0xC7 && variant == 0 && is_register)) {
        found->kind = CONSTANT, found->value = parts->constant;
    } else if ((opcode == 0x31 || opcode == 0x33) && parts->reg == parts->other) {
        found->kind = CONSTANT, found->value = 0;
    } else if (opcode == 0x89 && is_register) {
        found->kind = COPY, found->source = parts->reg;
    } else if (opcode == 0x8B || opcode == 0x63) {
        found->kind = is_register ? COPY : LOAD, found->source = is_register ? parts->other : parts->base;
    } else if (opcode >> 4 == 5 || opcode == 0x68 || opcode == 0x6A || (opcode == 0xFF && variant == 6)) {
        found->pushed = opcode >> 3 == 0x58 >> 3 ? -8 : 8;
    } else if ((opcode == 0x81 || opcode == 0x83) && parts->other == RSP && (variant == 0 || variant == 5)) {
        if (parts->rex & WIDE) found->written = 0, found->pushed = variant == 5 ? parts->constant : -parts->constant;
    }
}

static void note_flow(char shape, const struct parts *parts, struct cgc_instruction *found) {
    int opcode = parts->map << 8 | parts->opcode;
    if (shape == 'j' || shape == 'J') {
        found->kind = opcode == 0xE8 ? DIRECT_CALL : opcode == 0xE9 || opcode == 0xEB ? JUMP : BRANCH;
        found->value = parts->constant;
    }
    /* `ret`, `int3`, `hlt`, `ud2`, and a jump to a computed address. */
    if (opcode == 0xC3 || opcode == 0xCC || opcode == 0xF4 || opcode == 0x10B ||
        (opcode == 0xFF && (parts->reg & 7) == 4))
        found->kind = DEAD_END;
    if ((opcode == 0x90 || opcode == 0x11F) && !found->written) found->kind = NOP;
}

struct cgc_instruction cgc_decode(const uint8_t *code, const uint8_t *end) {
    struct parts parts = {code, end, .reg = NO_REGISTER, .other = NO_REGISTER, .base = NO_REGISTER};
    char shape = take_opcode(&parts);
    if (shape == 'm' || shape == 'B' || shape == 'Z' || shape == 't') take_operands(&parts);
    parts.constant = take(&parts, constant_bytes(shape, &parts));
    if (shape == '!' || parts.next > end || parts.next - code > LONGEST) return (struct cgc_instruction){0};
    struct cgc_instruction found = with_effects(&parts);
    found.length = parts.next - code;
    if (parts.map == 0) note_moves(&parts, &found);
    note_flow(shape, &parts, &found);
    return found;
}
