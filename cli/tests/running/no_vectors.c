/* Preloaded into the command: a visit fails halfway, at reading the thread's vector registers. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <sys/types.h>

enum { GET_FLOATING_REGISTERS = 14, GET_REGISTER_SET = 0x4204 };

long ptrace(int request, pid_t thread, void *address, void *data) {
    long (*next)(int, ...) = (long (*)(int, ...))dlsym(RTLD_NEXT, "ptrace");
    if (request == GET_FLOATING_REGISTERS || request == GET_REGISTER_SET) return errno = EIO, -1;
    return next(request, thread, address, data);
}
