/* `retention {random|text|integers} MIB` keeps MIB MiB of such data live beside as much garbage,
 * and prints how much of the garbage the data keeps alive by looking like pointers. */
#include "probe.h"

#define CHUNK_BYTES (64 * KIB)

static uint64_t seed = 1;

static void fill_random(char *chunk) {
    for (size_t i = 0; i < CHUNK_BYTES / 8; i++) ((uint64_t *)chunk)[i] = next_random(&seed);
}

/* ASCII and UTF-8, in strings of any length padded with zeros: a string of six bytes has the
 * shape of an address. */
static void fill_text(char *chunk) {
    static const char *const wide[] = {"é", "ß", "ж", "λ", "語", "한", "€", "🙂"};
    for (char *next = chunk; next < chunk + CHUNK_BYTES - 16;) {
        uint64_t random = next_random(&seed), choice = random >> 8;
        if (random % 16 == 0) next += 8 - (next - chunk) % 8;
        else if (random % 16 == 1) next = stpcpy(next, wide[choice % COUNT(wide)]);
        else *next++ = ' ' + choice % 95;
    }
}

/* 32-bit numbers of every magnitude: a large one and then a small one has the shape of an address. */
static void fill_integers(char *chunk) {
    for (size_t i = 0; i < CHUNK_BYTES / 4; i++) {
        uint64_t random = next_random(&seed);
        ((uint32_t *)chunk)[i] = (uint32_t)(random >> 32) >> random % 32;
    }
}

static double live_bytes(void) {
    struct cgc_stats stats;
    collect();
    CGC(cgc_get_stats)(&stats, sizeof stats);
    return stats.live_bytes;
}

int main(int argc, char **argv) {
    const char *usage = "usage: retention {random|text|integers} MIB";
    require(argc == 3, usage);
    void (*fill)(char *) = !strcmp(argv[1], "random")     ? fill_random
                           : !strcmp(argv[1], "text")     ? fill_text
                           : !strcmp(argv[1], "integers") ? fill_integers
                                                          : NULL;
    require(fill != NULL, usage);
    size_t bytes = atol(argv[2]) * MIB, count = bytes / CHUNK_BYTES;
    char **chunks = malloc(count * sizeof *chunks);
    for (size_t i = 0; i < count; i++) chunks[i] = calloc(1, CHUNK_BYTES);
    double without_garbage = live_bytes();

    /* All of the garbage has to be there at once, a quarter of it in each size. The smallest
     * come last, since a stale copy of the last pointer may stay on the stack. */
    CGC(cgc_pause)();
    static const size_t sizes[] = {MIB, 30 * KIB, 1000, 56};
    for (size_t i = 0; i < COUNT(sizes); i++) leak(bytes / COUNT(sizes) / sizes[i], sizes[i]);
    for (size_t i = 0; i < count; i++) fill(chunks[i]);
    CGC(cgc_resume)();

    double retained = live_bytes() - without_garbage;
    escape(chunks);
    figure("retained_kib", retained > 0 ? retained / KIB : 0);
}
