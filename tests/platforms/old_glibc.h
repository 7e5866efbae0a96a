/* What the cases use and older glibcs lack. `compile` includes it before each of them. */
#define _GNU_SOURCE
#include <malloc.h>
#include <sys/syscall.h>
#include <unistd.h>

#if !__GLIBC_PREREQ(2, 33)
#define mallinfo2 mallinfo
#endif

#if !__GLIBC_PREREQ(2, 34)
static inline void closefrom(int first) {
    for (int file = first; file < 4096; file++) close(file);
}
#endif

#ifndef SYS_close_range
#define SYS_close_range 436
#endif
