/* Continuation-passing style, with every frame a heap tuple.
 *
 * A frame holds the code to run, its continuation (the frame that waits for its result) and its
 * variables. Running one yields the next, so the C stack never grows, and the only live data is
 * the chain of continuations. */
#ifndef FRAMES_H
#define FRAMES_H

#include "workload.h"

enum { CODE, CONTINUATION, FIRST_VARIABLE };

#define FRAME(code, ...) TUPLE(number(code), __VA_ARGS__)

/* Runs `frame` and returns the next. A frame that returns to its continuation sets `result`. */
typedef value frame_step(value frame, int64_t *result);

static inline int64_t variable(value frame, size_t index) { return number_in(field(frame, FIRST_VARIABLE + index)); }

/* Runs from `frame` until a result is returned to nil. `variables` is indexed by code. */
static inline int64_t run_frames(value frame, frame_step *step, const size_t *variables) {
    int64_t result = 0;
    hold(&frame);
    while (frame != NIL) {
        safe_point();
        size_t count = FIRST_VARIABLE + variables[number_in(field(frame, CODE))];
        value next = step(frame, &result);
        release(frame, count);
        frame = next;
    }
    let_go(1);
    return result;
}

#endif
