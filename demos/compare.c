/* Runs a demo without and with the library and prints a row for each run.
 *
 * usage: compare LIBRARY PROGRAM EXPECTED_OUTPUT [SETTING]
 * Exits 1 if the run with the library is not right. */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { LONGEST_OUTPUT = 4096, SECONDS_ALLOWED = 60 };

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void read_all(FILE *file, char *text) {
    rewind(file);
    text[fread(text, 1, LONGEST_OUTPUT - 1, file)] = 0;
    fclose(file);
}

static void become(char *program, const char *library, char *setting, FILE *output) {
    dup2(fileno(output), STDOUT_FILENO);
    if (library) setenv("LD_PRELOAD", library, 1);
    else dup2(open("/dev/null", O_WRONLY), STDERR_FILENO); /* glibc's last words would break the table */
    if (setting) putenv(setting);
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    alarm(SECONDS_ALLOWED);
    execl(program, program, (char *)NULL);
    err(127, "%s", program);
}

static bool run(char *program, const char *expected, const char *library, char *setting) {
    FILE *output = tmpfile();
    if (!output) err(2, "temporary file");
    double start = now();
    pid_t child = fork();
    if (child == 0) become(program, library, setting, output);
    int status;
    struct rusage usage;
    if (child < 0 || wait4(child, &status, 0, &usage) != child) err(2, "%s", program);
    double seconds = now() - start;

    char printed[LONGEST_OUTPUT];
    read_all(output, printed);
    bool right = status == 0 && strcmp(printed, expected) == 0;
    printf("%-10s %-5s %-16s %6.1f MiB %6.2f s   ", library ? "" : basename(program), library ? "cgc" : "glibc",
           setting ? setting : "", usage.ru_maxrss / 1024.0, seconds);
    if (WIFSIGNALED(status)) printf("crashed (%s)\n", strsignal(WTERMSIG(status)));
    else printf("output %s\n", right ? "right" : "WRONG");
    fflush(stdout);
    return right;
}

int main(int argc, char **argv) {
    if (argc != 4 && argc != 5) errx(2, "usage: compare LIBRARY PROGRAM EXPECTED_OUTPUT [SETTING]");
    if (access(argv[1], R_OK) != 0) err(2, "%s", argv[1]);
    FILE *file = fopen(argv[3], "r");
    if (!file) err(2, "%s", argv[3]);
    char expected[LONGEST_OUTPUT];
    read_all(file, expected);
    run(argv[2], expected, NULL, NULL);
    return run(argv[2], expected, argv[1], argv[4]) ? 0 : 1;
}
