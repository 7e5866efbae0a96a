/* Seeded random writes, links, frees, forks and advice on a heap that is being spilled, against a
 * model. The model holds no pointers, so most blocks live only through a link in another block. */
#include "probe.h"

enum { BLOCKS = 4000, STEPS = 24000, STRIPE = 1024, STRIPES = 1024, NONE = -1 };

/* A block is stripes of one byte each, and may have one link, at any alignment, to a child. */
static struct block {
    uintptr_t hidden;
    size_t size, link_at;
    int parent, child;
    unsigned char stripes[STRIPES];
} model[BLOCKS];
static char *volatile roots[BLOCKS];
static uint64_t state;

static size_t below(size_t bound) { return next_random(&state) % bound; }
static size_t least(size_t a, size_t b) { return a < b ? a : b; }
static char *address(int id) { return reveal(model[id].hidden); }
static size_t random_size(void) { return 16 + below((size_t)1 << (below(24) ? 6 + below(9) : 19)); }

static void store_link(int id, char *target) { memcpy(address(id) + model[id].link_at, &target, sizeof target); }

/* Writes a stripe, except where the link is. */
static void paint(int id, size_t stripe, int byte) {
    struct block *block = &model[id];
    size_t from = stripe * STRIPE, to = least(from + STRIPE, block->size), at = block->link_at;
    block->stripes[stripe] = byte;
    if (block->child == NONE) at = to;
    if (from < at) memset(address(id) + from, byte, least(to, at) - from);
    if (at + 8 > from) from = at + 8;
    if (from < to) memset(address(id) + from, byte, to - from);
}

static void check(int id) {
    struct block *block = &model[id];
    char *start = address(id), *link;
    if (block->child != NONE) {
        memcpy(&link, start + block->link_at, sizeof link);
        REQUIRE(link == address(block->child));
    }
    for (size_t from = 0; from < block->size; from += STRIPE) {
        size_t to = least(from + STRIPE, block->size), at = block->child == NONE ? to : block->link_at;
        size_t after = at + 8 > from ? at + 8 : from;
        int byte = block->stripes[from / STRIPE];
        REQUIRE(from >= at || all_bytes(start + from, least(to, at) - from, byte));
        REQUIRE(after >= to || all_bytes(start + after, to - after, byte));
    }
}

static void check_all(void) {
    for (int id = 0; id < BLOCKS; id++)
        if (model[id].size) check(id);
}

/* Makes a root of the block's child. */
static void unlink_child(int id) {
    struct block *block = &model[id];
    if (block->child == NONE) return;
    roots[block->child] = address(block->child);
    model[block->child].parent = NONE, block->child = NONE;
    for (size_t stripe = block->link_at / STRIPE; stripe <= (block->link_at + 7) / STRIPE; stripe++)
        paint(id, stripe, block->stripes[stripe]);
}

static void isolate(int id) {
    unlink_child(id);
    if (model[id].parent != NONE) unlink_child(model[id].parent);
}

static void fill_from(int id, size_t first) {
    for (size_t stripe = first; stripe * STRIPE < model[id].size; stripe++) paint(id, stripe, below(256));
}

static void create(int id) {
    size_t size = random_size();
    bool is_zeroed = below(3) == 0;
    REQUIRE((roots[id] = is_zeroed ? calloc(1, size) : malloc(size)));
    REQUIRE(!is_zeroed || all_bytes(roots[id], size, 0));
    model[id] = (struct block){.hidden = hide(roots[id]), .size = size, .parent = NONE, .child = NONE};
    fill_from(id, 0);
}

/* Links only go to higher numbers, so they form no circle. */
static void link_child(int id) {
    int child = id + 1 + below(BLOCKS - id);
    if (child == BLOCKS || !model[child].size || model[child].parent != NONE) return;
    unlink_child(id);
    size_t to_edge = -(uintptr_t)address(id) % PAGE + below(model[id].size / PAGE + 1) * PAGE - below(8);
    model[id].link_at = to_edge <= model[id].size - 8 ? to_edge : below(model[id].size - 7);
    store_link(id, address(child));
    model[id].child = child, model[child].parent = id, roots[child] = NULL;
}

static void resize(int id) {
    isolate(id);
    size_t size = random_size(), kept = least(size, model[id].size);
    REQUIRE((roots[id] = realloc(roots[id], size)));
    model[id].hidden = hide(roots[id]), model[id].size = kept;
    check(id);
    model[id].size = size;
    fill_from(id, kept / STRIPE);
}

static void release(int id, bool leaks) {
    check(id), isolate(id);
    if (!leaks) free(roots[id]);
    roots[id] = NULL, model[id].size = 0;
}

static void empty_a_page(int id) {
    if (model[id].size < 16 * PAGE) return;
    isolate(id);
    size_t at = below(model[id].size / PAGE) * PAGE;
    REQUIRE(madvise(address(id) + at, PAGE, MADV_DONTNEED) == 0);
    memset(model[id].stripes + at / STRIPE, 0, PAGE / STRIPE);
}

static void run(int steps, bool may_fork) {
    pid_t child = 0;
    for (int step = 1; step <= steps; step++) {
        int id = below(BLOCKS), choice = below(100);
        if (!model[id].size) create(id);
        else if (choice < 25) paint(id, below((model[id].size - 1) / STRIPE + 1), below(256));
        else if (choice < 60) link_child(id);
        else if (choice < 75) check(id);
        else if (choice < 82) resize(id);
        else if (choice < 98) release(id, choice < 85);
        else if (below(8) == 0) empty_a_page(id);
        if (step % 2000) continue;
        if (below(4) == 0)
            for (int first = below(BLOCKS), count = below(BLOCKS); count--; first = (first + 1) % BLOCKS)
                if (model[first].size) release(first, false);
        REQUIRE(cgc_collect() == 0);
        if (!may_fork || below(4)) continue;
        if (child) reap(child);
        if ((child = fork()) == 0) state = ~state, run(4000, false), _exit(0);
    }
    check_all();
    if (child) reap(child);
}

static void run_seeded(void) { state = strtoull(arguments[2], NULL, 10), run(STEPS, true); }

SCENARIO(alone) { run_seeded(); }
SCENARIO(amid_other_collections) { amid_collections(run_seeded); }

/* Lets the heap go cold while it grows, then paints all of it. Returns the bytes that came back. */
static size_t cool_and_rewrite(void) {
    static void *ballast;
    for (int i = 0; i < 4; i++) {
        void **more = calloc(1, 2 * MIB);
        *more = ballast, ballast = more;
        REQUIRE(cgc_collect() == 0);
    }
    size_t spilled = stats().spilled_bytes;
    for (int id = 0; id < BLOCKS; id++)
        if (model[id].size) check(id), fill_from(id, 0);
    REQUIRE(cgc_collect() == 0);
    return spilled - least(spilled, stats().spilled_bytes);
}

SCENARIO(through_rewrites) {
    state = strtoull(arguments[2], NULL, 10);
    size_t returned = 0;
    for (int round = 0; round < 4; round++) run(6000, true), returned += cool_and_rewrite();
    run(4000, true);
    REQUIRE(returned > 8 * MIB);
}
