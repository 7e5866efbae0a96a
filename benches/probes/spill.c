/* For CGC_SPILL.
 *
 * `spill cold MIB SIZE` keeps a list of MIB MiB in blocks of SIZE bytes that it never looks at again,
 * beside a small hot heap, and prints what a collection then takes.
 * `spill written MIB` and `spill read MIB` build a table, and go on to use all of it at random.
 * They print what the second half of that takes. */
#include "probe.h"

enum { HOT_NODES = 1 << 17, NODE = 64, COLLECTIONS = 9, VISITS_PER_NODE = 30 };

static void **volatile cold;

static void **table_of(size_t count) {
    void **table = malloc(count * sizeof *table);
    for (size_t i = 0; i < count; i++) table[i] = memset(malloc(NODE - 2), 1, NODE - 2);
    return table;
}

static int by_value(const void *a, const void *b) {
    return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b);
}

static void keep_cold(size_t bytes, size_t size) {
    void **hot = table_of(HOT_NODES);
    for (size_t kept = 0, next = 0; kept < bytes; kept += size) {
        void **node = memset(malloc(size), 1, size);
        *node = cold, cold = node;
        for (size_t visits = size / 48; visits--;) ++*(long *)hot[next++ % HOT_NODES];
    }
    struct cgc_stats stats;
    CGC(cgc_get_stats)(&stats, sizeof stats);
    double pauses[COLLECTIONS];
    for (int round = 0; round < COLLECTIONS; round++) {
        struct cgc_stats before, after;
        for (size_t i = 0; i < HOT_NODES; i++) ++*(long *)hot[i];
        CGC(cgc_get_stats)(&before, sizeof before), collect(), CGC(cgc_get_stats)(&after, sizeof after);
        pauses[round] = (after.total_pause_ns - before.total_pause_ns) / 1e6;
    }
    qsort(pauses, COLLECTIONS, sizeof *pauses, by_value);
    figure("pause_ms", pauses[COLLECTIONS / 2]);
    figure("longest_ms", stats.max_pause_ns / 1e6);
    figure("spilled_mib", (double)stats.spilled_bytes / MIB);
}

static void keep_hot(size_t count, int writes) {
    void **table = table_of(count);
    uint64_t seed = 1, sum = 0;
    double halfway = 0;
    for (size_t visit = 0; visit < VISITS_PER_NODE * count; visit++) {
        if (visit == VISITS_PER_NODE * count / 2) halfway = now_seconds();
        uint64_t *node = table[next_random(&seed) % count];
        sum += *node;
        if (writes) ++*node;
        free(escape(malloc(NODE)));
    }
    escape(&sum);
    figure("late_seconds", now_seconds() - halfway);
}

int main(int argc, char **argv) {
    require(argc >= 3 && atol(argv[2]) > 0, "usage: spill cold MIB SIZE | written MIB | read MIB");
    size_t bytes = atol(argv[2]) * MIB;
    if (argc == 4) keep_cold(bytes, atol(argv[3]));
    else keep_hot(bytes / NODE, strcmp(argv[1], "written") == 0);
}
