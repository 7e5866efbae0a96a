/* Naive Fibonacci, in continuation-passing style:
 *
 *   fib(n) = n < 2 ? n : fib(n - 1) + fib(n - 2) */
#include "frames.h"

enum { N = 25 };

enum code { CALL, AFTER_FIRST, AFTER_SECOND };
static const size_t variables[] = {
    [CALL] = 1,         /* n */
    [AFTER_FIRST] = 1,  /* n */
    [AFTER_SECOND] = 1, /* the first result */
};

static value call(value continuation, int64_t n) { return FRAME(CALL, continuation, number(n)); }

static value step(value frame, int64_t *result) {
    enum code code = number_in(field(frame, CODE));
    value then = field(frame, CONTINUATION);
    if (code == AFTER_SECOND) {
        *result += variable(frame, 0);
        return then;
    }

    int64_t n = variable(frame, 0);
    if (code == AFTER_FIRST) return call(FRAME(AFTER_SECOND, then, number(*result)), n - 2);
    if (n >= 2) return call(FRAME(AFTER_FIRST, then, number(n)), n - 1);
    *result = n;
    return then;
}

uint64_t workload_nofib(long rounds) {
    uint64_t sum = 0;
    for (long round = 0; round < rounds; round++) sum += run_frames(call(NIL, N), step, variables);
    return sum;
}
