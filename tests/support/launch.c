/* Runs a program and records its pid, wait status and peak resident KiB. A child starts with its
 * parent's peak, so that parent must be small, which the test process is not.
 *
 * usage: launch RECORD PROGRAM [ARGUMENT ...]
 * The program gets $TEST_PRELOAD as its LD_PRELOAD. */
#include <err.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static void end_group(int number) { (void)number, kill(0, SIGKILL); }

int main(int argc, char **argv) {
    if (argc < 3) errx(2, "usage: launch RECORD PROGRAM [ARGUMENT ...]");
    /* The group is not the terminal's, so an interrupted test run would leave it running. */
    signal(SIGTERM, end_group);
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    struct rlimit cores;
    getrlimit(RLIMIT_CORE, &cores);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, cores.rlim_max});

    pid_t child = fork();
    if (child == 0) {
        if (getenv("TEST_PRELOAD")) setenv("LD_PRELOAD", getenv("TEST_PRELOAD"), 1);
        execvp(argv[2], argv + 2);
        err(127, "cannot start %s", argv[2]);
    }
    int status;
    struct rusage usage;
    if (child < 0 || wait4(child, &status, 0, &usage) != child) err(2, "%s", argv[2]);
    FILE *record = fopen(argv[1], "w");
    if (!record) err(2, "%s", argv[1]);
    fprintf(record, "%d %d %ld", child, status, usage.ru_maxrss);
    return fclose(record) != 0;
}
