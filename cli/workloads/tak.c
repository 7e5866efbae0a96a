/* The Takeuchi function, in continuation-passing style:
 *
 *   tak(x, y, z) = y < x ? tak(tak(x - 1, y, z), tak(y - 1, z, x), tak(z - 1, x, y)) : z
 *
 * These arguments recurse about 50 deep, which keeps over 2 KiB of frames live at the peak. */
#include "frames.h"

enum { X = 60, Y = 12, Z = 10 };

enum code { CALL, AFTER_FIRST, AFTER_SECOND, AFTER_THIRD };
static const size_t variables[] = {
    [CALL] = 3,         /* x, y, z */
    [AFTER_FIRST] = 3,  /* x, y, z */
    [AFTER_SECOND] = 4, /* x, y, z, the first result */
    [AFTER_THIRD] = 2,  /* the first and second results */
};

static value call(value continuation, int64_t x, int64_t y, int64_t z) {
    return FRAME(CALL, continuation, number(x), number(y), number(z));
}

static value step(value frame, int64_t *result) {
    enum code code = number_in(field(frame, CODE));
    value then = field(frame, CONTINUATION);
    if (code == AFTER_THIRD) return call(then, variable(frame, 0), variable(frame, 1), *result);

    int64_t x = variable(frame, 0), y = variable(frame, 1), z = variable(frame, 2);
    if (code == AFTER_SECOND) {
        then = FRAME(AFTER_THIRD, then, number(variable(frame, 3)), number(*result));
        return call(then, z - 1, x, y);
    }
    if (code == AFTER_FIRST) {
        then = FRAME(AFTER_SECOND, then, number(x), number(y), number(z), number(*result));
        return call(then, y - 1, z, x);
    }
    if (y < x) {
        then = FRAME(AFTER_FIRST, then, number(x), number(y), number(z));
        return call(then, x - 1, y, z);
    }
    *result = z;
    return then;
}

uint64_t workload_tak(long rounds) {
    uint64_t sum = 0;
    for (long round = 0; round < rounds; round++) sum += run_frames(call(NIL, X, Y, Z), step, variables);
    return sum;
}
