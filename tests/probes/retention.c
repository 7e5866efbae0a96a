/* How much garbage does a large heap of non-pointers keep alive? Prints the bytes of garbage and
 * the bytes wrongly retained. */
#include "probe.h"

enum { PIECES = 256, GARBAGE_BLOCKS = 1 << 20, GARBAGE_SIZE = 56 };
static uint64_t *volatile pieces[PIECES];

static void measure(uint64_t (*word)(uint64_t random)) {
    uint64_t random = 1;
    cgc_pause();
    for (int piece = 0; piece < PIECES; piece++) {
        uint64_t *words = pieces[piece] = malloc(MIB);
        for (size_t i = 0; i < MIB / sizeof *words; i++) words[i] = word(next_random(&random));
    }
    cgc_resume();
    size_t baseline = live_bytes();
    REQUIRE(baseline >= PIECES * MIB);
    cgc_pause();
    for (int i = 0; i < GARBAGE_BLOCKS; i++) filled(GARBAGE_SIZE, 0);
    cgc_resume();
    size_t live = live_bytes();
    printf("%d %zu\n", GARBAGE_BLOCKS * GARBAGE_SIZE, live > baseline ? live - baseline : 0);
}

static uint64_t bytes(uint64_t random) { return random; }

/* Short strings of printable characters, with the terminators and padding that C leaves. */
static uint64_t characters(uint64_t random) {
    return ((random & 0x3F3F3F3F3F3F3F3F) + 0x3030303030303030) >> 8 * (random >> 62);
}

static uint64_t integers(uint64_t random) { return random >> (random & 63); }

SCENARIO(random_bytes) { measure(bytes); }
SCENARIO(text) { measure(characters); }
SCENARIO(numbers) { measure(integers); }
