/* Programs whose behaviour shows whether a setting took effect. */
#include "probe.h"
#include <sys/auxv.h>
#include <sys/stat.h>

static char *volatile slots[VICTIMS];
static uintptr_t hidden[VICTIMS];

SCENARIO(idle) { free(filled(100, 0)); }
SCENARIO(leaks) { hold_on_stack(leak_all); }

SCENARIO(frees) {
    fill(slots);
    for (size_t i = 0; i < 256 * MIB / 1000; i++) free(filled(1000, 0xEE));
    verify(slots);
}

SCENARIO(keeps_and_leaks) { fill_with_ballast(slots), hold_on_stack(leak_all); }

SCENARIO(forks_and_leaks) {
    leak(64);
    pid_t child = fork();
    leak(64);
    if (child == 0) exit(0);
    reap(child);
    printf("%d\n", child);
}

/* The control for all the cases: blocks that are really hidden do get overwritten by `leak`. */
SCENARIO(hidden_pointers_are_lost) {
    int survivors = 0;
    EACH(i) hidden[i] = hide(victim(i));
    leak_all();
    EACH(i) survivors += intact(reveal(hidden[i]), i);
    REQUIRE(survivors < VICTIMS / 8);
}

/* Each prints whether the ballast stayed alive. */
static void report_ballast(void) { puts(ballast_is_kept() ? "kept" : ballast_is_gone() ? "gone" : "partly"); }
SCENARIO(interior_pointers) {
    EACH(i) slots[i] = ballast() + 1001;
    report_ballast();
}
SCENARIO(tagged_pointers) {
    EACH(i) slots[i] = (char *)((uintptr_t)ballast() | 0xFFFCul << 48);
    report_ballast();
}
SCENARIO(packed_pointers) {
    static volatile struct __attribute__((packed)) {
        char before[3], *pointer, after[5];
    } records[VICTIMS] __attribute__((aligned(8)));
    EACH(i) records[i].pointer = ballast();
    escape(records), report_ballast();
}

/* Keeps blocks until there are no more. */
static size_t exhaust(size_t size) {
    static void **volatile chain;
    size_t total = 0;
    errno = 0;
    for (void **block; total < 512 * MIB && (block = calloc(1, size)); total += size) *block = chain, chain = block;
    REQUIRE(errno == ENOMEM && !opaque(realloc(chain, 64 * MIB)));
    /* Unlinks every block, so that a stale pointer keeps one and not all. */
    for (void **next; chain; chain = next) next = *chain, *chain = NULL;
    return total;
}

/* For a cap of 32 MiB. Each round can succeed only by reclaiming the one before. */
SCENARIO(fills_the_cap) {
    size_t sizes[] = {1000, 100000, 56, 3 * MIB};
    fill(slots);
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size_t total = exhaust(sizes[i]);
        REQUIRE(total >= 16 * MIB && total <= 32 * MIB);
    }
    verify(slots);
}

SCENARIO(fills_the_address_space) {
    limit(RLIMIT_AS, 200 * MIB);
    if (!restarted()) restart();
    fill(slots);
    for (int round = 0; round < 3; round++) REQUIRE(exhaust(round % 2 ? 100000 : 1000) >= 100 * MIB);
    verify(slots);
}

/* Prints the size of the largest block that can be had, in MiB, up to 4096. */
SCENARIO(largest_block) {
    size_t mib = 4096;
    while (mib && !opaque(malloc(mib * MIB))) mib--;
    printf("%zu\n", mib);
}

/* Every other block stays alive, so the pages stay too; nothing is allocated after the cycle. */
SCENARIO(reclaimed_blocks_are_poisoned) {
    int poisoned = 0;
    EACH(i) slots[i] = victim(i), hidden[i] = hide(victim(i));
    live_bytes();
    EACH(i) {
        char *body = (char *)reveal(hidden[i]) + 16;
        poisoned += !memchr(body, 'a' + i % 26, VICTIM_SIZE - 17) && !all_bytes(body, VICTIM_SIZE - 17, 0);
    }
    REQUIRE(poisoned > VICTIMS / 8 * 7);
    verify(slots);
}

static void free_a_lot(void) {
    for (size_t i = 0; i < 256 * MIB / 256; i++) free(filled(i % 2 ? VICTIM_SIZE : 448, 0xEE));
}

SCENARIO(dangling_pointers) {
    char *volatile large = filled(4 * MIB, 'L');
    fill(slots), free(large);
    EACH(i) free(slots[i]), free(slots[i]);
    free_a_lot(), verify(slots);
    REQUIRE(all_bytes(large, 4 * MIB, 'L'));
}

SCENARIO(dangling_after_realloc) {
    char *volatile large = filled(4 * MIB, 'L');
    fill(slots);
    EACH(i) REQUIRE(i % 2 ? !realloc(slots[i], 0) : intact(realloc(slots[i], 5000), i));
    REQUIRE(opaque(realloc(large, 8 * MIB)) && opaque(realloc(large, MIB)));
    free_a_lot(), verify(slots);
    REQUIRE(all_bytes(large, 4 * MIB, 'L'));
}

/* An effective user that differs from the real one makes exec as secure as a set-uid bit does. */
SCENARIO(set_uid) {
    if (!restarted()) {
        NEEDS(geteuid() == 0 && setresuid(65534, 0, 0) == 0, "root");
        setenv("CGC_COLLECTOR", "none", 1), setenv("CGC_STATS", "secret", 1), setenv("CGC_UNKNOWN", "1", 1);
        restart();
    }
    /* Go's runtime looks for the auxiliary vector behind the environment. */
    char **end = environ;
    while (*end) end++;
    REQUIRE(getenv("TEST_IS_ROOT") || (!end[1] && !end[2] && !end[3]));
    hold_on_stack(leak_all);
    REQUIRE(stats().reclaimed_bytes > 0 && !getenv("CGC_UNKNOWN"));
    if (getenv("TEST_IS_ROOT")) return;
    /* What it runs as root is no longer in secure mode, and would obey any setting that was left. */
    REQUIRE(getauxval(AT_SECURE) && setuid(0) == 0);
    setenv("TEST_IS_ROOT", "1", 1), restart();
}

SCENARIO(moves_and_leaks) {
    REQUIRE(mkdir("elsewhere", 0700) == 0 && chdir("elsewhere") == 0);
    leaks();
}
SCENARIO(leaks_and_closes_stderr) { leaks(), fclose(stderr); }

SCENARIO(leaks_with_no_room_in_files) { limit(RLIMIT_FSIZE, 0), leaks(); }

SCENARIO(leaks_with_nobody_reading_stderr) {
    int ends[2];
    if (!restarted()) {
        REQUIRE(pipe(ends) == 0 && close(ends[0]) == 0 && dup2(ends[1], 2) == 2);
        signal(SIGPIPE, SIG_DFL), restart();
    }
    leaks();
}
