/* Lets one file hold several programs. Each `SCENARIO(name) { ... }` runs in a process of its
 * own, chosen by the first argument. Also the helpers that scenarios share. */
#ifndef SCENARIO_H
#define SCENARIO_H
#include "case.h"
#include <dlfcn.h>
#include <fcntl.h>
#include <mqueue.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define MIB ((size_t)1 << 20)
enum { PAGE = 4096 };

struct scenario {
    const char *name;
    void (*run)(void);
};

#define SCENARIO(name)                                                            \
    static void name(void);                                                       \
    static const struct scenario scenario_##name                                  \
        __attribute__((used, section("scenarios"), aligned(16))) = {#name, name}; \
    static void name(void)

static char **arguments;

int main(int argc, char **argv) {
    extern const struct scenario __start_scenarios[], __stop_scenarios[];
    arguments = argv;
    for (const struct scenario *each = __start_scenarios; each < __stop_scenarios; each++)
        if (argc > 1 && strcmp(argv[1], each->name) == 0) return each->run(), 0;
    fprintf(stderr, "usage: %s SCENARIO, one of:\n", argv[0]);
    for (const struct scenario *each = __start_scenarios; each < __stop_scenarios; each++)
        fprintf(stderr, "  %s\n", each->name);
    return 2;
}

/* For scenarios that need a process born into the surroundings they have just set up. */
static inline bool restarted(void) { return getenv("TEST_RESTARTED"); }
static inline void restart(void) {
    setenv("TEST_RESTARTED", "1", 1);
    execv(arguments[0], arguments);
    REQUIRE(!"exec");
}

/* Keeps the compiler from reasoning about a pointer, or warning of its deliberate misuse. */
#define opaque(pointer) ((void *)opaque_word((uintptr_t)(pointer)))
static inline uintptr_t opaque_word(uintptr_t word) {
    __asm__ volatile("" : "+r"(word));
    return word;
}

/* An address in a form that no collector can recognise. */
static inline uintptr_t hide(void *pointer) { return ~opaque_word((uintptr_t)pointer); }
static inline void *reveal(uintptr_t hidden) { return (void *)~opaque_word(hidden); }

NOINLINE static void fill(char *volatile *slots) {
    EACH(i) slots[i] = victim(i);
}
NOINLINE static void verify(char *volatile *slots) {
    EACH(i) REQUIRE(intact(slots[i], i));
}

NOINLINE static void *filled(size_t size, int byte) {
    void *block = malloc(size);
    REQUIRE(block);
    return opaque(memset(opaque(block), byte, size));
}

NOINLINE static bool all_bytes(const void *block, size_t size, int byte) {
    const unsigned char *bytes = opaque(block);
    return !size || (bytes[0] == (unsigned char)byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}

/* Leaks a little, and collects at once if the library is there. */
NOINLINE static void provoke(void) {
    int (*collect)(void) = (int (*)(void))dlsym(RTLD_DEFAULT, "cgc_collect");
    leak(1);
    if (collect) collect();
}

NOINLINE static void *join(pthread_t thread) {
    void *result;
    REQUIRE(pthread_join(thread, &result) == 0);
    return result;
}

/* Leaves gaps, so as not to starve the other threads. */
NOINLINE static void *collect_until(void *done) {
    do provoke(), usleep(2000);
    while (!*(atomic_int *)done);
    return NULL;
}

/* Runs `body`, holding victims, while another thread collects again and again. */
NOINLINE static void amid_collections(void (*body)(void)) {
    atomic_int done = 0;
    pthread_t collector = spawn(collect_until, &done);
    hold_on_stack(body);
    done = 1;
    join(collector);
}

NOINLINE static void reap(pid_t child) {
    int status;
    REQUIRE(child > 0 && waitpid(child, &status, 0) == child);
    REQUIRE(status == 0);
}

NOINLINE static void in_child(void (*body)(void)) {
    pid_t child = fork();
    if (child == 0) body(), _exit(0);
    reap(child);
}

NOINLINE static void wait_for(atomic_int *counter, int value) {
    while (*counter < value) usleep(200);
}

static inline void bump(atomic_int *counter) { ++*counter; }

/* For a thread that only has to be there while the main one leaks. */
static atomic_int ready, finished;
NOINLINE static void wait_until_finished(void) { bump(&ready), wait_for(&finished, 1); }
NOINLINE static void *hold_during(void *meanwhile) { return hold_on_stack((void (*)(void))meanwhile), NULL; }

/* Runs `body` once `thread` is in wait_until_finished, then lets the thread end. */
NOINLINE static void beside(pthread_t thread, void (*body)(void)) {
    wait_for(&ready, 1);
    body();
    finished = 1;
    join(thread);
    ready = finished = 0;
}

NOINLINE static void beside_a_thread(void (*body)(void)) {
    beside(spawn(hold_during, (void *)wait_until_finished), body);
}

NOINLINE static void on_signal(int number, void (*handler)(int), int flags) {
    REQUIRE(sigaction(number, &(struct sigaction){.sa_handler = handler, .sa_flags = flags}, NULL) == 0);
}

NOINLINE static sigset_t block_signal(int number) {
    sigset_t set;
    sigemptyset(&set), sigaddset(&set, number);
    REQUIRE(pthread_sigmask(SIG_BLOCK, &set, NULL) == 0);
    return set;
}

NOINLINE static void limit(int resource, rlim_t most) {
    REQUIRE(setrlimit(resource, &(struct rlimit){most, most}) == 0);
}

NOINLINE static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

/* Reads a short file as a string, without allocating. */
NOINLINE static void read_text(const char *path, char *text, size_t size) {
    int file = open(path, O_RDONLY);
    ssize_t length = read(file, text, size - 1);
    REQUIRE(length > 0 && close(file) == 0);
    text[length] = 0;
}

/* The number after a label such as "VmRSS:" in /proc/self/status. */
NOINLINE static size_t process_status(const char *label) {
    char text[8192];
    read_text("/proc/self/status", text, sizeof text);
    REQUIRE(strstr(text, label));
    return strtoul(strstr(text, label) + strlen(label), NULL, 10);
}

static inline size_t resident_bytes(void) { return process_status("VmRSS:") << 10; }

/* A POSIX message queue with room for 8 messages and no name left behind. */
NOINLINE static mqd_t private_queue(size_t message_size) {
    char name[48];
    snprintf(name, sizeof name, "/cgc-test-%d", gettid());
    mqd_t queue =
        mq_open(name, O_RDWR | O_CREAT | O_EXCL, 0600, &(struct mq_attr){.mq_maxmsg = 8, .mq_msgsize = message_size});
    NEEDS(queue != (mqd_t)-1, "POSIX message queues");
    REQUIRE(mq_unlink(name) == 0);
    return queue;
}

NOINLINE static void *open_plugin(void) {
    void *plugin = dlopen(getenv("TEST_PLUGIN"), RTLD_NOW);
    REQUIRE(plugin);
    return plugin;
}

/* The plugin's "global_slots" or "thread_slots": room for VICTIMS pointers. */
NOINLINE static char *volatile *plugin_slots(void *plugin, const char *name) {
    char **(*slots)(void) = (char **(*)(void))dlsym(plugin, name);
    REQUIRE(slots);
    return slots();
}

/* SplitMix64. */
static inline uint64_t next_random(uint64_t *state) {
    uint64_t value = *state += 0x9E3779B97F4A7C15;
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9;
    value = (value ^ value >> 27) * 0x94D049BB133111EB;
    return value ^ value >> 31;
}

#endif
