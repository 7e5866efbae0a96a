/* `footprint {freed|leaked|kept} MIB` allocates MIB MiB, does that with it, and goes on to
 * allocate four times as much in short-lived blocks, which are freed only in the first case.
 * It prints resident memory before and after going on. */
#include "probe.h"

enum { BLOCK_BYTES = 248, MARK = 0x5a };

static double resident_mib(void) {
    long pages = 0;
    FILE *statm = fopen("/proc/self/statm", "r");
    require(statm && fscanf(statm, "%*d %ld", &pages) == 1, "cannot read /proc/self/statm");
    fclose(statm);
    return pages * 4096.0 / MIB;
}

int main(int argc, char **argv) {
    require(argc == 3, "usage: footprint {freed|leaked|kept} MIB");
    int frees = !strcmp(argv[1], "freed"), keeps = !strcmp(argv[1], "kept");
    size_t count = atol(argv[2]) * MIB / 256;
    char **blocks = malloc(count * sizeof *blocks);
    for (size_t i = 0; i < count; i++) blocks[i] = memset(malloc(BLOCK_BYTES), MARK, BLOCK_BYTES);
    escape(blocks);
    figure("before_mib", resident_mib());

    for (size_t i = 0; i < count && !keeps; i++) {
        if (frees) free(blocks[i]);
        blocks[i] = NULL;
    }
    if (frees) free(blocks);

    char *recent[1024] = {0};
    for (size_t i = 0; i < 4 * count; i++) {
        char **entry = &recent[i % COUNT(recent)];
        if (frees) free(*entry);
        *entry = escape(memset(malloc(BLOCK_BYTES), 1, BLOCK_BYTES));
    }
    figure("after_mib", resident_mib());
    for (size_t i = 0; i < count && keeps; i++) require(*blocks[i] == MARK, "live data was lost");
}
