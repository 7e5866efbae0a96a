/* `workloads NAME` runs one workload and prints its checksum; `leak_NAME` is its leaking twin. */
#include "workloads.h"

#define WORKLOAD(name) {#name, name}

static const struct {
    const char *name;
    uint64_t (*run)(void);
} workloads[] = {
    WORKLOAD(trees),          WORKLOAD(slots),         WORKLOAD(big_heap),       WORKLOAD(threads),
    WORKLOAD(handoff),        WORKLOAD(buffers),       WORKLOAD(many_threads),   WORKLOAD(short_threads),
    WORKLOAD(queue),          WORKLOAD(false_sharing), WORKLOAD(medium_objects), WORKLOAD(large_objects),
    WORKLOAD(shifting_sizes),
};

int frees;

int main(int argc, char **argv) {
    const char *name = argc == 2 ? argv[1] : "";
    frees = strncmp(name, "leak_", 5) != 0;
    for (size_t i = 0; i < COUNT(workloads); i++)
        if (strcmp(frees ? name : name + 5, workloads[i].name) == 0)
            return printf("%llu\n", (unsigned long long)workloads[i].run()) < 0;
    fputs("usage: workloads [leak_]NAME, where NAME is one of:\n", stderr);
    for (size_t i = 0; i < COUNT(workloads); i++) fprintf(stderr, "  %s\n", workloads[i].name);
    return 2;
}
