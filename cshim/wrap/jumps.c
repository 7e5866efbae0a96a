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

/* The fortified form aborts a jump to a lower address, unless that leaves the signal stack. */
WRAP(void, __longjmp_chk, void *target, int value) {
    cgc_stamp.frame = 0;
    (cgc_is_on_spare_stack() ? NEXT(siglongjmp) : NEXT(__longjmp_chk))(target, value);
}
