/* `timed RESULT PRELOAD CGROUP_PROCS PROGRAM ARGS...` runs a program, and writes its wait status,
 * wall and processor seconds and peak resident KiB to RESULT. PRELOAD and CGROUP_PROCS may be empty.
 *
 * The kernel's peak includes that of the process before exec, so the parent has to be this small. */
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "bench.h"

int main(int argc, char **argv) {
    require(argc >= 5, "usage: timed RESULT PRELOAD CGROUP_PROCS PROGRAM ARGS...");
    if (*argv[2]) setenv("LD_PRELOAD", argv[2], 1);

    double start = now_seconds();
    pid_t child = fork();
    require(child >= 0, "cannot fork");
    if (child == 0) {
        if (*argv[3]) {
            FILE *members = fopen(argv[3], "w");
            require(members && fputs("0", members) >= 0 && !fclose(members), "cannot join the cgroup");
        }
        execvp(argv[4], argv + 4);
        return perror(argv[4]), 127;
    }
    int status;
    struct rusage usage;
    require(wait4(child, &status, 0, &usage) == child, "cannot wait");
    double seconds = now_seconds() - start;
    double processor =
        usage.ru_utime.tv_sec + usage.ru_stime.tv_sec + (usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6;

    FILE *result = fopen(argv[1], "w");
    require(result != NULL, "cannot write the result");
    fprintf(result, "%d %.9f %.6f %ld\n", status, seconds, processor, usage.ru_maxrss);
    return fclose(result) != 0;
}
