/* Noticing that the program installs a seccomp filter. */
#include "wrap.h"
#include <linux/seccomp.h>
#include <sys/prctl.h>

/* A filter without a program only asks whether filters exist. */
void cgc_note_prctl(int option, long mode, long program) {
    if (option == PR_SET_SECCOMP && (mode == SECCOMP_MODE_STRICT || program)) cgc_note_sandbox();
}

WRAP(int, prctl, int option, long a, long b, long c, long d) {
    cgc_note_prctl(option, a, b);
    return NEXT(prctl)(option, a, b, c, d);
}
