/* Wrappers of `longjmp` and its kin. */
#include "wrap.h"

/* A handler that jumps out of a stamped call would leave its stamp to a later one. */
#define WRAP_JUMP(name)                         \
    WRAP(void, name, void *target, int value) { \
        cgc_stamp.frame = 0;                    \
        NEXT(name)(target, value);              \
    }

WRAP_JUMP(longjmp)
WRAP_JUMP(_longjmp)
WRAP_JUMP(siglongjmp)
WRAP_JUMP(__longjmp_chk)
