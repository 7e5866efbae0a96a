/* A seeded model of a program that keeps moving while it is marked.
 *
 * Each block has one pointer, in a *cell* beside the number from which its contents follow. Threads move
 * cells between all kinds of memory, and change that memory under them. They go slowly, since a write
 * that the collector has missed would be made good by the next one to the same page.
 *
 * TEST_SEED and TEST_CYCLES vary it. */
#include "marking.h"

struct __attribute__((packed)) cell {
    struct block *block;
    uint64_t id;
};

struct block {
    struct cell child;
    size_t size;
    unsigned char bytes[];
};

enum { WORKERS = 3, CELLS = 256, NODE_BYTES = 3000, AREA_BYTES = CELLS * PAGE, MOST_QUEUED = 64 };
/* These kinds have a cell on each page. */
enum kind { LARGE_BLOCK, MAPPING, SHARED_MAPPING, LARGE_GLOBAL, STACK, THREAD_LOCAL, GLOBAL, NODES, KINDS };

struct worker {
    uint64_t random;
    char *areas[KINDS];
    int pipe[2], queued;
    /* The kind that may not be touched for now, or KINDS. */
    enum kind sealed;
};

static char large_globals[WORKERS][AREA_BYTES];
static struct cell globals[WORKERS][CELLS], exchange[CELLS];
static __thread struct cell thread_locals[CELLS];
static pthread_mutex_t exchange_lock = PTHREAD_MUTEX_INITIALIZER;
static _Atomic uint64_t last_id, leaked_bytes;
static uint64_t seed;

static size_t below(struct worker *self, size_t bound) { return next_random(&self->random) % bound; }

static struct cell *cell_at(struct worker *self, enum kind kind, size_t index) {
    char *area = self->areas[kind];
    if (kind == NODES) return (struct cell *)(((char **)area)[index] + index * 11 % (NODE_BYTES - sizeof(struct cell)));
    if (kind >= STACK) return (struct cell *)area + index;
    /* Some pointers are unaligned, and some of those lie across the edge of a page. */
    return (struct cell *)(area + index * PAGE + (index % 16 == 1 ? PAGE - 3 : index % 4 == 0 ? index : 64));
}

static struct cell *any_cell(struct worker *self) {
    enum kind kind;
    do kind = below(self, KINDS);
    while (kind == self->sealed);
    return cell_at(self, kind, below(self, CELLS));
}

static int byte_of(uint64_t id) { return 1 + id % 127; }

static void check(const struct cell *cell) {
    for (; cell->id; cell = &cell->block->child) {
        const struct block *block = cell->block;
        bool is_intact =
            block->size < MIB && block->size > 0 && all_bytes(block->bytes, block->size, byte_of(cell->id));
        if (!is_intact) fprintf(stderr, "a live block was lost, with seed %lu\n", seed), _exit(1);
    }
}

static void check_all(struct worker *self) {
    for (enum kind kind = 0; kind < KINDS; kind++)
        for (size_t i = 0; i < CELLS && kind != self->sealed; i++) check(cell_at(self, kind, i));
}

static size_t any_size(struct worker *self) { return 8 + below(self, below(self, 200) ? 400 : 300000); }

static void resize(struct cell *cell, size_t size) {
    REQUIRE(cell->block = realloc(cell->block, sizeof *cell->block + size));
    memset(cell->block->bytes, byte_of(cell->id), cell->block->size = size);
}

/* The new block takes over what the cell held. */
static void push(struct worker *self, struct cell *cell) {
    struct cell new = {NULL, ++last_id};
    resize(&new, any_size(self));
    new.block->child = *cell;
    *cell = new;
}

static void pop(struct cell *cell, bool frees) {
    struct block *block = cell->block;
    if (!block) return;
    *cell = block->child;
    if (frees) free(block);
    else leaked_bytes += block->size;
}

static void swap(struct cell *one, struct cell *other) {
    struct cell held = *one;
    *one = *other, *other = held;
}

/* The kernel holds the pointer for a while, and then writes it into a new block. */
static void pass_through_pipe(struct worker *self, struct cell *cell) {
    if (self->queued < MOST_QUEUED && below(self, 2)) {
        REQUIRE(write(self->pipe[1], cell, sizeof *cell) == sizeof *cell);
        *cell = (struct cell){0}, self->queued++;
    } else if (self->queued > 0 && !cell->id) {
        if (below(self, 2)) push(self, cell), cell = &cell->block->child;
        REQUIRE(read(self->pipe[0], cell, sizeof *cell) == sizeof *cell);
        self->queued--;
    }
}

static void move_something(struct worker *self) {
    struct cell *cell = any_cell(self);
    check(cell);
    switch (below(self, 12)) {
    case 0: return push(self, cell);
    case 1: return pop(cell, below(self, 2));
    case 2: return cell->id ? resize(cell, any_size(self)) : (void)0;
    case 3:
    case 4: return pass_through_pipe(self, cell);
    case 5:
        pthread_mutex_lock(&exchange_lock);
        swap(cell, &exchange[below(self, CELLS)]);
        pthread_mutex_unlock(&exchange_lock);
        return;
    case 6: {
        struct cell *other = any_cell(self);
        return cell->id && other != cell ? swap(&cell->block->child, other) : (void)0;
    }
    default: return swap(cell, any_cell(self));
    }
}

static char *map_area(enum kind kind) {
    return map_anonymous(AREA_BYTES, kind == SHARED_MAPPING ? MAP_SHARED : MAP_PRIVATE);
}

/* Has the kernel drop a few pages, whose contents wait on the stack meanwhile. */
NOINLINE static void renew_pages(struct worker *self) {
    char saved[4 * PAGE], *pages = self->areas[MAPPING] + below(self, CELLS - 3) * PAGE;
    memcpy(saved, pages, sizeof saved);
    if (below(self, 2)) REQUIRE(madvise(pages, sizeof saved, MADV_DONTNEED) == 0);
    else
        REQUIRE(mmap(pages, sizeof saved, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) ==
                pages);
    memcpy(pages, saved, sizeof saved);
    explicit_bzero(saved, sizeof saved);
}

static void protect(struct worker *self, enum kind kind, int protection) {
    REQUIRE(mprotect(self->areas[kind], AREA_BYTES, protection) == 0);
    self->sealed = protection & PROT_WRITE ? KINDS : kind;
}

static void change_memory(struct worker *self) {
    if (self->sealed != KINDS) return protect(self, self->sealed, PROT_READ | PROT_WRITE);
    enum kind mapped = below(self, 2) ? MAPPING : SHARED_MAPPING;
    char *old = self->areas[mapped], **node = (char **)self->areas[NODES] + below(self, CELLS);
    switch (below(self, 8)) {
    case 0:
        self->areas[mapped] = memcpy(map_area(mapped), old, AREA_BYTES);
        REQUIRE(munmap(old, AREA_BYTES) == 0);
        return;
    case 1: return protect(self, mapped, below(self, 2) ? PROT_NONE : PROT_READ);
    case 2:
        REQUIRE(self->areas[LARGE_BLOCK] = realloc(self->areas[LARGE_BLOCK], AREA_BYTES + below(self, 2 * MIB)));
        return;
    case 3:
    case 4: REQUIRE(*node = realloc(*node, NODE_BYTES + below(self, 20000))); return;
    default: return renew_pages(self);
    }
}

/* The child starts in whatever stage the cycle is. Its parent's thread keeps the shared cells still. */
static void check_in_child(struct worker *self) {
    pid_t child = fork();
    if (child == 0) leak(1), live_bytes(), leak(1), check_all(self), _exit(0);
    reap(child);
}

static void *work(void *number) {
    struct cell stack[CELLS] = {0};
    size_t index = (size_t)number;
    struct worker self = {.random = seed * WORKERS + index, .sealed = KINDS};
    char **nodes = calloc(CELLS, sizeof *nodes);
    for (size_t i = 0; i < CELLS; i++) nodes[i] = calloc(1, NODE_BYTES);
    memcpy(self.areas,
           (void *[KINDS]){calloc(1, AREA_BYTES), map_area(MAPPING), map_area(SHARED_MAPPING), large_globals[index],
                           stack, thread_locals, globals[index], nodes},
           sizeof self.areas);
    REQUIRE(pipe(self.pipe) == 0);
    for (size_t i = 0; i < KINDS * CELLS; i++) push(&self, any_cell(&self));
    for (bump(&ready); !finished; usleep(500)) {
        for (int i = 0; i < 16; i++) move_something(&self);
        escape(filled(2000, 0xEE)), leaked_bytes += 2000;
        if (below(&self, 12) == 0) change_memory(&self);
        if (below(&self, 600) == 0) check_in_child(&self);
    }
    check_all(&self);
    for (struct cell cell; self.queued-- > 0; check(&cell))
        REQUIRE(read(self.pipe[0], &cell, sizeof cell) == sizeof cell);
    return NULL;
}

static uint64_t setting(const char *name, uint64_t otherwise) {
    return getenv(name) ? strtoull(getenv(name), NULL, 10) : otherwise;
}

/* It takes a marker long enough for the program to get things done meanwhile. */
NOINLINE static void **long_chain(void) {
    void **chain = NULL;
    for (int i = 0; i < 200000; i++) {
        void **link = malloc(sizeof *link);
        *link = chain, chain = link;
    }
    return chain;
}

SCENARIO(moves_sole_pointers) {
    static void **volatile chain;
    if (strcmp(getenv("CGC_MARKING") ?: "", "concurrent") == 0) need_write_tracking();
    seed = setting("TEST_SEED", 1);
    pthread_t workers[WORKERS];
    cgc_pause();
    chain = long_chain();
    for (size_t i = 0; i < WORKERS; i++) workers[i] = spawn(work, (void *)i);
    wait_for(&ready, WORKERS);
    cgc_resume();
    while (stats().collections < setting("TEST_CYCLES", 30)) usleep(5000);
    finished = 1;
    for (size_t i = 0; i < WORKERS; i++) join(workers[i]);
    for (size_t i = 0; i < CELLS; i++) check(&exchange[i]);
    REQUIRE(chain && stats().reclaimed_bytes > leaked_bytes / 2);
}
