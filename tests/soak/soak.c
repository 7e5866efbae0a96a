/* Many threads build, move, share and drop object graphs while they fork, load libraries, signal
 * each other and come and go. The main thread watches for a hang and for growth.
 *
 * usage: soak soak SECONDS SEED. The seed fixes each thread's choices, not their interleaving. */
#include "graph.h"
#include <dirent.h>
#include <poll.h>
#include <spawn.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>

enum { WORKERS = 16, ROOTS = 24, PLACES = 4, SHARED = 128, STEPS_PER_LIFE = 20000, HANG_SECONDS = 60 };

static struct {
    pthread_mutex_t lock;
    struct reference reference;
} shared[SHARED];
static struct worker {
    pthread_t thread;
    uint64_t seed;
    atomic_long steps;
    atomic_int done;
} workers[WORKERS];
static atomic_long forks, loads, signals;

/* A worker's roots are on its stack, in its thread-local storage, in a mapping and on the heap. */
static __thread struct reference *places[PLACES], in_thread_storage[ROOTS];
static __thread int channel[2], event_set, event;

static struct reference *any_root(void) { return &places[below(PLACES)][below(ROOTS)]; }
static struct reference new_graph(void) { return build((const struct reference *[]){any_root(), any_root()}); }

static void swap(struct reference *first, struct reference *second) {
    struct reference moved = *first;
    *first = *second, *second = moved;
}

static void trade(void) {
    size_t slot = below(SHARED);
    pthread_mutex_lock(&shared[slot].lock);
    swap(&shared[slot].reference, any_root());
    pthread_mutex_unlock(&shared[slot].lock);
}

static void allocate_and_free(void) {
    size_t size = 1 + below(below(100) ? 2000 : MIB);
    void *block = filled(size, size);
    check(any_root());
    REQUIRE(all_bytes(block, size, size));
    free(block);
}

/* The pipe always holds a few graphs that nothing else knows of. */
static void post(void) {
    struct reference sent = new_graph();
    REQUIRE(write(channel[1], &sent, sizeof sent) == sizeof sent);
}
static void pass_through_pipe(void) {
    struct reference received;
    post();
    REQUIRE(read(channel[0], &received, sizeof received) == sizeof received);
    check(&received);
}

static void watch(int operation) {
    struct reference *box = malloc(sizeof *box);
    *box = new_graph();
    REQUIRE(epoll_ctl(event_set, operation, event, &(struct epoll_event){EPOLLIN, {.ptr = box}}) == 0);
}
static void pass_through_epoll(void) {
    struct epoll_event ready_event;
    REQUIRE(epoll_wait(event_set, &ready_event, 1, 0) == 1);
    check(ready_event.data.ptr);
    watch(EPOLL_CTL_MOD);
}

static void check_every_root(void) {
    for (int place = 0; place < PLACES; place++)
        for (int root = 0; root < ROOTS; root++) check(&places[place][root]);
}

static void carry_on_in_child(void) {
    alarm(HANG_SECONDS);
    for (int i = 0; i < 5000; i++) *any_root() = new_graph();
    REQUIRE(cgc_collect() == 0);
    check_every_root();
}

/* glibc does not make fork safe against dlopen in another thread. */
static pthread_rwlock_t loading = PTHREAD_RWLOCK_INITIALIZER;

static void fork_a_child(void) {
    pthread_rwlock_wrlock(&loading);
    pid_t child = fork();
    if (child == 0) carry_on_in_child(), _exit(0);
    pthread_rwlock_unlock(&loading);
    reap(child);
    forks++;
}

static void spawn_a_child(void) {
    pid_t child;
    REQUIRE(posix_spawnp(&child, "true", NULL, NULL, (char *[]){"true", NULL}, environ) == 0);
    reap(child);
}

static void use_plugin(void) {
    pthread_rwlock_rdlock(&loading);
    void *plugin = open_plugin();
    fill(plugin_slots(plugin, "thread_slots"));
    for (int i = 0; i < 200; i++) *any_root() = new_graph();
    verify(plugin_slots(plugin, "thread_slots"));
    REQUIRE(dlclose(plugin) == 0);
    pthread_rwlock_unlock(&loading);
    loads++;
}

/* Signals come only during the one call that lets them in, and from ourselves. */
static void take_signal(int number, siginfo_t *info, void *context) {
    (void)number, (void)context;
    check(info->si_value.sival_ptr);
    signals++;
}
static void queue_signal(void) {
    struct reference *box = malloc(sizeof *box);
    *box = new_graph();
    REQUIRE(sigqueue(getpid(), SIGRTMIN, (union sigval){.sival_ptr = box}) == 0 || errno == EAGAIN);
}
static void let_signals_in(void) {
    sigset_t none;
    sigemptyset(&none);
    REQUIRE(ppoll(NULL, 0, &(struct timespec){0, 100000}, &none) == 0 || errno == EINTR);
}

static void doze(void) {
    double start = seconds();
    REQUIRE((below(2) ? poll(NULL, 0, 2) : usleep(2000)) == 0 && seconds() - start >= 0.002);
}

static void replace_root(void) { *any_root() = new_graph(); }
static void move_root(void) { swap(any_root(), any_root()); }
static void check_root(void) { check(any_root()); }

static void step(void) {
    static const struct {
        int weight;
        void (*act)(void);
    } actions[] = {{16000, replace_root},     {8000, move_root},
                   {8000, check_root},        {4000, trade},
                   {4000, allocate_and_free}, {200, pass_through_pipe},
                   {200, pass_through_epoll}, {20, queue_signal},
                   {40, let_signals_in},      {20, doze},
                   {6, use_plugin},           {1, fork_a_child},
                   {1, spawn_a_child}};
    int total = 0;
    for (size_t i = 0; i < COUNT(actions); i++) total += actions[i].weight;
    size_t choice = 0;
    for (int draw = below(total); draw >= actions[choice].weight; choice++) draw -= actions[choice].weight;
    actions[choice].act();
}

/* The result is a last graph, which waits in the dead thread until it is joined. */
static void *live(void *argument) {
    struct worker *worker = argument;
    struct reference on_stack[ROOTS] = {0}, *result = malloc(sizeof *result);
    random_state = worker->seed;
    places[0] = on_stack, places[1] = in_thread_storage;
    places[2] = map_anonymous(PAGE, MAP_PRIVATE), places[3] = calloc(ROOTS, sizeof *on_stack);
    REQUIRE(pipe2(channel, O_CLOEXEC) == 0);
    event_set = epoll_create1(EPOLL_CLOEXEC), event = eventfd(1, EFD_CLOEXEC);
    watch(EPOLL_CTL_ADD);
    for (int i = 0; i < 8; i++) post();

    for (size_t left = 1 + below(STEPS_PER_LIFE); left && !finished; left--) step(), ++worker->steps;

    check_every_root();
    *result = new_graph();
    close(channel[0]), close(channel[1]), close(event_set), close(event), munmap(places[2], PAGE);
    places[0] = NULL;
    worker->done = 1;
    return result;
}

static void start(struct worker *worker) {
    worker->seed = next_random(&random_state), worker->done = 0;
    worker->thread = spawn(live, worker);
}

/* Replaces the workers that have ended, and fails if any has been stuck for long. */
static long tend_workers(void) {
    static struct {
        long steps;
        double when;
    } seen[WORKERS];
    long steps = 0;
    for (int i = 0; i < WORKERS; i++) {
        if (workers[i].done) check(join(workers[i].thread)), start(&workers[i]);
        if (workers[i].steps != seen[i].steps || !seen[i].when)
            seen[i].steps = workers[i].steps, seen[i].when = seconds();
        REQUIRE(seconds() - seen[i].when < HANG_SECONDS);
        steps += seen[i].steps;
    }
    return steps;
}

static size_t open_descriptors(void) {
    size_t count = 0;
    DIR *folder = opendir("/proc/self/fd");
    while (readdir(folder)) count++;
    return closedir(folder), count;
}

/* Leaves out the cached pages of spill files, which the kernel drops when it needs the room. */
static size_t anonymous_bytes(void) { return process_status("RssAnon:") << 10; }

/* Flat means that the mean of the last third of the run is near that of the middle third. */
static void soak_for(double duration) {
    struct {
        double anonymous, descriptors, samples;
    } thirds[3] = {0}, *middle = &thirds[1], *last = &thirds[2];
    double start_time = seconds(), elapsed, next_report = 10;
    long steps = 0;
    while ((elapsed = seconds() - start_time) < duration) {
        alarm(2 * HANG_SECONDS); /* ends a hang that has caught this thread too */
        steps = tend_workers();
        int third = 3 * elapsed / duration;
        thirds[third].anonymous += anonymous_bytes(), thirds[third].descriptors += open_descriptors(),
            thirds[third].samples++;
        if (elapsed > next_report) {
            printf("%5.0f s: %ld steps, %lu collections, %zu MiB anonymous\n", elapsed, steps, stats().collections,
                   anonymous_bytes() / MIB);
            next_report += duration > 120 ? 60 : 10;
        }
        usleep(10000);
    }
    REQUIRE(middle->samples && last->samples);
    double before = middle->anonymous / middle->samples / MIB, after = last->anonymous / last->samples / MIB;
    printf(
        "%ld steps, %lu collections, %lu MiB reclaimed, %ld forks, %ld loads, %ld signals; anonymous %.1f then %.1f MiB\n",
        steps, stats().collections, stats().reclaimed_bytes / MIB, forks, loads, signals, before, after);
    REQUIRE(after < before * 1.15 + 8 &&
            last->descriptors / last->samples < middle->descriptors / middle->samples + 16);
}

SCENARIO(soak) {
    REQUIRE(arguments[2] && arguments[3] && atof(arguments[2]) > 0);
    random_state = strtoull(arguments[3], NULL, 10);
    setvbuf(stdout, NULL, _IOLBF, 0);
    block_signal(SIGRTMIN);
    sigaction(SIGRTMIN, &(struct sigaction){.sa_sigaction = take_signal, .sa_flags = SA_SIGINFO}, NULL);
    for (int i = 0; i < WORKERS; i++) start(&workers[i]);
    soak_for(atof(arguments[2]));
    finished = 1;
    for (int i = 0; i < WORKERS; i++) check(join(workers[i].thread));
    for (int i = 0; i < SHARED; i++) check(&shared[i].reference);
    REQUIRE(stats().reclaimed_bytes > 0 && stats().skipped_collections == 0 && stats().invalid_frees == 0);
}
