/* Runs one workload for `cgc compare`, and prints what happened as one JSON object.
 *
 *   PROGRAM WORKLOAD ROUNDS CENSUS_INTERVAL TIME_PAUSES COLLECTOR HEAP_WORDS
 *
 * With an interval other than 0, it measures the bytes held after every so many objects. */
#include "heap.h"
#include "workload.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { MAX_CENSUSES = 64, EXIT_OUT_OF_MEMORY = 3 };

static const struct {
    const char *name;
    uint64_t (*run)(long rounds);
} workloads[] = {
    {"tak", workload_tak},
    {"nofib", workload_nofib},
    {"trees", workload_trees},
    {"rings", workload_rings},
};

struct workload_ledger workload_ledger = {.next_census = UINT64_MAX};

static uint64_t census_interval;
static uint64_t held_bytes[MAX_CENSUSES];
static size_t censuses;

void workload_census(void) {
    held_bytes[censuses++] = workload_heap_held_bytes();
    workload_ledger.next_census = censuses < MAX_CENSUSES ? workload_ledger.objects + census_interval : UINT64_MAX;
}

void workload_out_of_memory(void) {
    workload_heap_report(); /* fails if the cause is something other than the heap's size */
    exit(EXIT_OUT_OF_MEMORY);
}

void workload_fail(const char *cause) {
    fprintf(stderr, "%s\n", cause);
    exit(EXIT_FAILURE);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void print_report(uint64_t checksum, double seconds) {
    struct heap_report heap = workload_heap_report();
    /* A buffer from malloc would count against the heap being measured. */
    static char buffer[BUFSIZ];
    setvbuf(stdout, buffer, _IOFBF, sizeof buffer);

    printf("{\"work\":{\"checksum\":%" PRIu64 ",\"objects\":%" PRIu64 ",\"words\":%" PRIu64 "},", checksum,
           workload_ledger.objects, workload_ledger.words);
    printf("\"seconds\":%.9f,\"collections\":%" PRIu64 ",\"major_collections\":%" PRIu64 ",", seconds, heap.collections,
           heap.major_collections);
    printf("\"max_pause_ns\":%" PRIu64 ",\"sources\":[%" PRIu64 ",%" PRIu64 ",%" PRIu64 "],", heap.max_pause_ns,
           heap.from_quick_lists, heap.from_tail, heap.from_miscellaneous);
    printf("\"held_bytes\":[");
    for (size_t census = 0; census < censuses; census++) printf("%s%" PRIu64, census ? "," : "", held_bytes[census]);
    printf("]}\n");
}

int workload_main(int argc, char **argv) {
    if (argc != 7) workload_fail("expected WORKLOAD ROUNDS CENSUS_INTERVAL TIME_PAUSES COLLECTOR HEAP_WORDS");
    size_t chosen = 0;
    while (strcmp(workloads[chosen].name, argv[1]) != 0)
        if (++chosen == sizeof workloads / sizeof *workloads) workload_fail("unknown workload");
    long rounds = atol(argv[2]);
    census_interval = strtoull(argv[3], NULL, 10);
    if (census_interval) workload_ledger.next_census = census_interval;
    workload_heap_open(&(struct heap_request){
        .census = census_interval != 0,
        .time_pauses = atoi(argv[4]),
        .collector = argv[5],
        .words = strtoull(argv[6], NULL, 10),
    });

    double start = now();
    uint64_t checksum = workloads[chosen].run(rounds);
    print_report(checksum, now() - start);
    return fflush(stdout) ? EXIT_FAILURE : EXIT_SUCCESS;
}

/* The precise build is linked into the cgc command, which has the collectors. */
#ifndef PRECISE
int main(int argc, char **argv) { return workload_main(argc, argv); }
#endif
