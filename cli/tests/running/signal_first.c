/* Preloaded into the command: a thread gets SIGNAL once it is traced, and before it is asked to stop. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

enum { SEIZE = 0x4206 };

long ptrace(int request, pid_t thread, void *address, void *data) {
    long (*next)(int, ...) = (long (*)(int, ...))dlsym(RTLD_NEXT, "ptrace");
    long result = next(request, thread, address, data);
    if (request == SEIZE) kill(thread, atoi(getenv("SIGNAL"))), usleep(50000);
    return result;
}
