/* Leaks 256 MiB around a list that it keeps, checks the list, and prints whether its memory
 * stayed bounded. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { REQUESTS = 256 * 1024, REQUEST_BYTES = 1024, KEEP_EVERY = 256, BOUND_KIB = 64 * 1024 };

struct entry {
    struct entry *previous;
    int request;
};

/* Not from getrusage, whose peak includes that of whatever the process was before exec. */
static long peak_kib(void) {
    char line[256];
    long peak = -1;
    FILE *status = fopen("/proc/self/status", "r");
    while (status && fgets(line, sizeof line, status)) sscanf(line, "VmHWM: %ld", &peak);
    return peak;
}

int main(void) {
    struct entry *log = NULL;
    for (int request = 0; request < REQUESTS; request++) {
        char *volatile leaked = malloc(REQUEST_BYTES);
        memset(leaked, 'x', REQUEST_BYTES);
        if (request % KEEP_EVERY) continue;
        struct entry *entry = malloc(sizeof *entry);
        *entry = (struct entry){log, request};
        log = entry;
    }
    for (int request = REQUESTS - KEEP_EVERY; request >= 0; request -= KEEP_EVERY) {
        if (!log || log->request != request) return puts("live data was lost"), 1;
        log = log->previous;
    }
    long peak = peak_kib();
    puts(peak < BOUND_KIB ? "bounded" : "unbounded");
    return peak < 0;
}
