/* What the wrappers know of the program's confinement. src/malloc/sandbox.rs has the other side. */
#ifndef CGC_SANDBOX_H
#define CGC_SANDBOX_H

#include "../shim.h"
#include <errno.h>

#pragma GCC visibility push(hidden)

/* A call that a wrapper makes for cgc's sake. It fails where src/os/sandbox.rs is active. */
static inline long cgc_own_call(long number, long a, long b, long c, long d, long e) {
    return cgc_is_sandboxed() ? -EPERM : cgc_syscall(number, a, b, c, d, e, 0);
}

/* Go round any system call of the program's; the second only if the first returns true. */
bool cgc_before_confining(long number, long a, long b, long c);
void cgc_after_confining(long number, long a, long b, long c, long result);

#pragma GCC visibility pop

#endif
