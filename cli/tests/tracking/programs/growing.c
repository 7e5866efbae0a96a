/* `growing WAY...` serves rounds of requests, and in each takes memory in the ways that are named. */
#include "shared.h"
#include <pthread.h>
#include <semaphore.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

enum { ROUNDS = 512, REQUESTS = 10000, SHARE = 32 << 10, NODE_BYTES = 1024, NODES = SHARE / NODE_BYTES };

struct node {
    struct node *next;
    char text[NODE_BYTES - sizeof(struct node *)];
};

struct table {
    struct node *buckets[256];
} *sessions;
__thread struct node *per_thread;
struct node *cache[ROUNDS / 8 * NODES], *start_up_data, *batch, *pool;
char *journal;
/* Reading the numbers takes more than one search may spend at first. */
struct {
    char numbers[20 << 20];
    struct node *list;
} wide;
static int round_now;

static FRAME void *xmalloc(size_t size) {
    void *block = malloc(size);
    REQUIRE(block);
    return memset(block, 0, size);
}

static inline __attribute__((always_inline)) void push(struct node **list) {
    struct node *node = xmalloc(sizeof *node);
    node->next = *list;
    *list = node;
}

static void release(struct node **list) {
    for (struct node *next; *list; *list = next) {
        next = (*list)->next;
        free(*list);
    }
}

static FRAME void table_new(void) { USE(sessions = xmalloc(sizeof *sessions)); }

static FRAME void open_sessions(void) {
    if (!sessions) table_new();
    for (int i = 0; i < NODES; i++) push(&sessions->buckets[i % 8 * 32]);
}

static FRAME void remember(struct node **list) {
    for (int i = 0; i < NODES; i++) push(list);
}

static FRAME void append_to_journal(void) {
    static size_t room;
    size_t used = (size_t)round_now * SHARE;
    if (used + SHARE > room) REQUIRE(journal = realloc(journal, room = room ? 2 * room : SHARE / 4 * 5));
    memset(journal + used, 1, SHARE);
}

/* Resized so often that some slot of the history ends during a realloc. */
static FRAME void extend_journal(void) {
    size_t used = (size_t)round_now * SHARE;
    REQUIRE(journal = realloc(journal, used + SHARE));
    memset(journal + used, 1, SHARE);
}

static FRAME void fill_cache(void) {
    for (int i = 0; i < NODES; i++) {
        struct node **entry = &cache[(round_now * NODES + i) % (sizeof cache / sizeof *cache)];
        release(entry);
        push(entry);
    }
}

static FRAME void load(void) {
    for (int i = 0; i < ROUNDS * NODES / 2; i++) push(&start_up_data);
}

/* Turns the start-up data over, slowly. */
static FRAME void renew(void) {
    for (int i = 0; i < NODES / 4 && start_up_data; i++) {
        struct node *old = start_up_data;
        start_up_data = old->next;
        free(old);
        push(&batch);
    }
}

static FRAME void run_batch(void) {
    if (round_now % 64 == 0) release(&batch);
    for (int i = 0; i < 4 * NODES; i++) push(&batch);
}

static FRAME void refill_pool(void) {
    struct node *chunk = xmalloc(SHARE);
    chunk->next = pool;
    pool = chunk;
}

/* Each value of `turns` gives another stack. */
static FRAME void wander(int depth, int turns) {
    if (depth == 0) {
        refill_pool();
        __asm__ volatile("# bottom");
    } else if (turns & 1) {
        wander(depth - 1, turns >> 1);
        __asm__ volatile("# left");
    } else {
        wander(depth - 1, turns >> 1);
        __asm__ volatile("# right");
    }
}

static FRAME void map_pages(bool is_kept) {
    char *pages = mmap(NULL, 8 * SHARE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(pages != MAP_FAILED);
    /* Huge pages would make the untouched part resident. */
    madvise(pages, 8 * SHARE, MADV_NOHUGEPAGE);
    memset(pages, 1, SHARE);
    if (!is_kept) munmap(pages, 8 * SHARE);
    USE(pages);
}

/* Jumps to either call, so both have one stack. */
static __attribute__((noipa)) void *block_or_pages(size_t size) {
    return size < SHARE ? malloc(size) : mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static FRAME void keep_both_kinds(void) {
    static void *volatile both[ROUNDS][NODES + 1];
    for (volatile int i = 0; i <= NODES; i++) {
        volatile size_t size = i < NODES ? NODE_BYTES : SHARE;
        both[round_now][i] = memset(block_or_pages(size), 1, size);
    }
    USE(both);
}

/* Frees a little start-up data late in the run, as if to end. */
static FRAME void shed(void) {
    if (round_now == ROUNDS / 16 * 13) release(&batch);
    if (round_now == 0)
        for (int i = 0; i < 32 * NODES; i++) push(&batch);
}

static FRAME void raise_break(void) {
    for (int i = 0; i < NODES; i++) USE(memset(sbrk(NODE_BYTES), 1, NODE_BYTES));
}

static void *work(void *done) {
    char room[SHARE - 8192];
    explicit_bzero(room, sizeof room);
    sem_post(done);
    return NULL;
}

static FRAME void start_worker(bool is_joined) {
    static sem_t done;
    pthread_t thread;
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 8 * SHARE);
    REQUIRE(pthread_create(&thread, &small, work, &done) == 0);
    sem_wait(&done);
    if (is_joined) pthread_join(thread, NULL);
}

static FRAME char *lose_body(void) {
    char *body = xmalloc(SHARE);
    USE(body);
    return body;
}

static FRAME void lose_head(void) {
    char **head = xmalloc(sizeof *head);
    *head = lose_body();
    USE(head);
}

/* No fork handler runs. On a busy machine, a wait for the child would be a long level stretch. */
static FRAME void tidy_in_a_bare_fork(void) {
    if (syscall(SYS_fork) == 0) {
        for (int i = 0; i < 256; i++) release(&sessions->buckets[i]);
        _exit(0);
    }
}

/* Samples go by bytes. Larger requests would leave what grows too few of them to show its shape. */
static FRAME void serve(void) {
    for (int i = 0; i < REQUESTS; i++) {
        void *request = malloc(8 + i % 24);
        USE(request);
        free(request);
    }
}

static char **ways;

static bool has(const char *way) {
    for (char **named = ways; *named; named++)
        if (!strcmp(*named, way)) return true;
    return false;
}

static FRAME void run(void) {
    struct node *local = NULL;
    for (round_now = 0; round_now < ROUNDS * (has("service") ? 32 : 1); round_now++) {
        if (has("service")) usleep(2000);
        else serve();
        if (has("renew")) renew();
        if (has("sessions")) open_sessions();
        if (has("local") || has("dropped")) remember(&local);
        if (has("thread-local")) remember(&per_thread);
        if (has("wide")) remember(&wide.list);
        if (has("journal")) append_to_journal();
        if (has("tight-journal")) extend_journal();
        if (has("pool")) wander(9, round_now);
        if (has("cache")) fill_cache();
        if (has("batches")) run_batch();
        if (has("mmap") || has("munmap")) map_pages(has("mmap"));
        if (has("both-kinds")) keep_both_kinds();
        if (has("shed")) shed();
        if (has("sbrk")) raise_break();
        if (has("unjoined") || has("joined")) start_worker(has("joined"));
        if (has("lose")) lose_head();
        if (has("bare-fork") && round_now == ROUNDS / 8 * 7) tidy_in_a_bare_fork();
    }
    if (has("local")) release(&local);
    explicit_bzero(&local, sizeof local);
}

int main(__attribute__((unused)) int argc, char **argv) {
    ways = argv + 1;
    if (has("load")) load();
    if (has("wide")) memset(wide.numbers, 1, sizeof wide.numbers);
    if (has("fork")) {
        for (round_now = 0; round_now < ROUNDS / 8; round_now++) fill_cache();
        if (fork()) return wait(NULL) < 0;
    }
    if (has("service")) {
        prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
        table_new();
        REQUIRE(write(1, "ready\n", 6) == 6);
    }
    run();
    for (int i = 0; has("tidy") && i < 256; i++) release(&sessions->buckets[i]);
    if (has("drop-cache")) explicit_bzero(cache, sizeof cache);
    wipe_stack();
}
