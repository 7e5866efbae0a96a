/* As much of x86-64's instructions as it takes to follow a number through a function. */
#ifndef CGC_INSTRUCTIONS_H
#define CGC_INSTRUCTIONS_H

#include <stdbool.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

/* Registers as instructions number them. */
enum { RAX = 0, RCX = 1, RDX = 2, RSP = 4, RBP = 5, RDI = 7, R11 = 11, NO_REGISTER = 16 };

struct cgc_instruction {
    /* Zero if the bytes are no instruction that we know. */
    uint8_t length;
    /* CONSTANT, COPY and LOAD set the one register in `written`: to `value`, to `source`, or to the word
     * at `source` plus `value`. STORE may write `size` bytes there. BRANCH, JUMP and DIRECT_CALL lead
     * `value` bytes past their end. */
    enum __attribute__((packed)) { OTHER, NOP, CONSTANT, COPY, LOAD, STORE, BRANCH, JUMP, DIRECT_CALL, DEAD_END } kind;
    uint8_t source, size;
    /* A bit for each register that it may change. Where `pushed` says how, rsp is left out. */
    uint16_t written;
    int32_t value, pushed;
};

/* Reads nothing from `end` on. */
struct cgc_instruction cgc_decode(const uint8_t *code, const uint8_t *end);

#pragma GCC visibility pop

#endif
