/* Programs that leak in a control group, whose limit `run` sets. Without a preloaded library each frees instead. */
#include "scenario.h"

static void **volatile live;
static size_t live_count;

NOINLINE static void drop(void *block) {
    static int is_fixed = -1;
    if (is_fixed < 0) is_fixed = !getenv("LD_PRELOAD");
    if (is_fixed) free(block);
}

NOINLINE static void keep(size_t mib) {
    for (size_t i = 0; i < mib << 13; i++, live_count++) {
        void **node = filled(120, 'k');
        *node = live, live = node;
    }
}

NOINLINE static void check_kept(void) {
    size_t count = 0;
    for (void **node = live; node; node = *node, count++) REQUIRE(all_bytes(node + 1, 112, 'k'));
    REQUIRE(count == live_count);
}

NOINLINE static void serve(size_t mib) {
    for (size_t i = 0; i < mib << 12; i++) drop(filled(250, 'r'));
    check_kept();
}

static void take(size_t mib, int flags) { memset(map_anonymous(mib * MIB, flags), 1, mib * MIB); }

static void reap_all(void) {
    for (int status; wait(&status) > 0;) REQUIRE(status == 0);
}

SCENARIO(prefork_workers) {
    keep(90);
    for (int i = 0; i < 8; i++)
        if (!fork()) serve(40), _exit(0);
    reap_all();
}

/* They can no longer read their page map, and must still share the master's own mappings. */
SCENARIO(workers_that_give_up_root) {
    take(90, MAP_PRIVATE);
    for (int i = 0; i < 4; i++)
        if (!fork()) {
            REQUIRE(setuid(65534) == 0);
            serve(40), _exit(0);
        }
    reap_all();
}

/* Each worker then waits, with whatever garbage it has. */
SCENARIO(workers_in_turn) {
    sem_t *served = map_anonymous(PAGE, MAP_SHARED), *done = served + 1;
    sem_init(served, 1, 0), sem_init(done, 1, 0), keep(90);
    for (int i = 0; i < 8; i++, await(served))
        if (!fork()) serve(30 + i), sem_post(served), await(done), _exit(0);
    for (int i = 0; i < 8; i++) sem_post(done);
    reap_all();
}

SCENARIO(unrelated_processes) {
    if (restarted()) return keep(25), serve(200);
    for (int i = 0; i < 4; i++)
        if (!fork()) restart();
    reap_all();
}

/* The heap was granted its growth while the room was still there. */
SCENARIO(neighbour_takes_the_room) {
    sem_t *taken = map_anonymous(PAGE, MAP_SHARED), *done = taken + 1;
    sem_init(taken, 1, 0), sem_init(done, 1, 0), keep(60);
    if (!fork()) take(65, MAP_PRIVATE), sem_post(taken), await(done), _exit(0);
    await(taken), serve(300), sem_post(done), reap_all();
}

/* The neighbour first leaves a little room, and then hardly any. */
SCENARIO(neighbour_of_hidden_blocks) {
    static uintptr_t hidden[8192];
    sem_t *taken = map_anonymous(PAGE, MAP_SHARED), *goes_on = taken + 1;
    sem_init(taken, 1, 0), sem_init(goes_on, 1, 0);
    if (!fork()) {
        for (size_t mib = 138, step = 0; step < 2; step++, mib = 10)
            take(mib, MAP_PRIVATE), sem_post(taken), await(goes_on);
        _exit(0);
    }
    await(taken);
    for (size_t i = 0; i < COUNT(hidden); i++) hidden[i] = ~(uintptr_t)filled(150, 'h');
    serve(20), sem_post(goes_on), await(taken), serve(20), keep(1);
    for (size_t i = 0; i < COUNT(hidden); i++) escape(memset(malloc(150), 'x', 150));
    for (size_t i = 0; i < COUNT(hidden); i++) REQUIRE(all_bytes((void *)~hidden[i], 150, 'h'));
    sem_post(goes_on), reap_all();
}

/* One has most of the data, and the others come and go. */
SCENARIO(workers_of_unequal_lives) {
    keep(30);
    if (!fork()) keep(60), serve(300), _exit(0);
    for (int i = 0, status; i < 24; i++) {
        if (!fork()) keep(i % 4), serve(1 + i % 5 * 10), _exit(0);
        if (i >= 5) REQUIRE(wait(&status) > 0 && status == 0);
    }
    reap_all();
}

/* It takes the room little by little, as a process without the library would. */
SCENARIO(workers_beside_a_growing_neighbour) {
    keep(20);
    for (int i = 0; i < 4; i++)
        if (!fork()) {
            for (int step = 0; step < 100; step++) serve(1), usleep(10000);
            _exit(0);
        }
    for (int step = 0; step < 100; step++) take(1, MAP_PRIVATE), usleep(10000);
    reap_all();
}

SCENARIO(threaded_beside_a_neighbour) { beside_a_thread(neighbour_takes_the_room); }

SCENARIO(file_in_memory) { keep(60), take(65, MAP_SHARED), serve(300); }

/* The group looks full, but that must not make the program do nothing but collect. */
SCENARIO(cached_files) {
    int file = open("/var/tmp", O_TMPFILE | O_WRONLY, 0600);
    char *block = filled(MIB, 1);
    for (int i = 0; i < 160; i++) REQUIRE(write(file, block, MIB) == MIB && (i % 8 || fdatasync(file) == 0));
    keep(40), serve(300);
    void (*get_stats)(size_t *, size_t) = (void (*)(size_t *, size_t))dlsym(RTLD_DEFAULT, "cgc_get_stats");
    size_t collections = 0;
    if (get_stats) get_stats(&collections, sizeof collections);
    REQUIRE(collections < 60);
}

/* The survivors of each size keep its pages from the sizes that come later. */
SCENARIO(drifting_sizes) {
    static void *volatile cache[2048];
    keep(105);
    for (size_t total = 0, size; total < 200 * MIB; total += size) {
        size = 16 + (total >> 22) * 208 % 3000;
        void *request = filled(size, 'r'), *volatile *place = &cache[rand() % COUNT(cache)];
        if (rand() % 100) drop(request);
        else drop(*place), *place = request;
    }
    check_kept();
}

static struct node {
    struct node *next;
    char text[492];
} *volatile head, *volatile tail;

NOINLINE static void put(void) {
    struct node *node = calloc(1, sizeof *node);
    *(tail ? &tail->next : &head) = node, tail = node;
}

/* A node that was spilled at start-up points to every later one. */
SCENARIO(spilled_queue) {
    for (int i = 0; i < 10; i++) put();
    keep(24);
    for (long i = 0; i < 300 << 11; i++) {
        struct node *done = head;
        put(), head = done->next, drop(done);
    }
    check_kept();
}
