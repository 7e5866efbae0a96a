/* Threads of every origin, caught at every stage of their lives. */
#include "registers.h"
#include <aio.h>
#include <poll.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <threads.h>

static int c11_holder(void *unused) { return (void)unused, hold_in_registers(), 42; }

SCENARIO(made_by_c11) {
    thrd_t thread;
    int result;
    prepare_victims();
    REQUIRE(thrd_create(&thread, c11_holder, NULL) == thrd_success);
    while_held(GENERAL_REGISTERS, leak_all);
    REQUIRE(thrd_join(thread, &result) == thrd_success && result == 42);
}

/* It shares the main thread's thread-local storage. */
SCENARIO(made_by_clone) {
    int flags = CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SIGHAND | CLONE_THREAD | CLONE_SYSVSEM;
    prepare_victims();
    REQUIRE(clone(c11_holder, (char *)map_anonymous(MIB, MAP_PRIVATE) + MIB, flags, NULL) > 0);
    while_held(GENERAL_REGISTERS, leak_all);
}

static void notified(union sigval unused) { (void)unused, hold_in_registers(); }
static struct sigevent in_new_thread = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = notified};

SCENARIO(made_for_a_timer) {
    timer_t timer;
    prepare_victims();
    REQUIRE(timer_create(CLOCK_MONOTONIC, &in_new_thread, &timer) == 0);
    REQUIRE(timer_settime(timer, 0, &(struct itimerspec){.it_value = {0, 1}}, NULL) == 0);
    while_held(GENERAL_REGISTERS, leak_all);
}

SCENARIO(made_for_aio) {
    static char byte;
    static struct aiocb request = {.aio_buf = &byte, .aio_nbytes = 1};
    request.aio_fildes = open("/dev/zero", O_RDONLY), request.aio_sigevent = in_new_thread;
    prepare_victims();
    REQUIRE(aio_read(&request) == 0);
    while_held(GENERAL_REGISTERS, leak_all);
}

SCENARIO(made_for_a_message_queue) {
    mqd_t queue = private_queue(1);
    prepare_victims();
    REQUIRE(mq_notify(queue, &in_new_thread) == 0 && mq_send(queue, "", 1, 0) == 0);
    while_held(GENERAL_REGISTERS, leak_all);
}

static void held_by_thread(void *(*body)(void *)) {
    prepare_victims();
    pthread_t thread = spawn(body, NULL);
    while_held(GENERAL_REGISTERS, leak_all);
    join(thread);
}

/* Sets every bit, where sigfillset would leave glibc's own signals out. */
static void *block_everything(void *unused) {
    sigset_t all;
    memset(&all, 0xFF, sizeof all);
    REQUIRE(sigprocmask(SIG_SETMASK, &all, NULL) == 0);
    return hold_in_registers(), unused;
}
SCENARIO(with_every_signal_blocked) { held_by_thread(block_everything); }

static void hold_in_handler(int number) { (void)number, hold_in_registers(); }
static void *enter_handler(void *unused) {
    struct sigaction action = {.sa_handler = hold_in_handler};
    sigfillset(&action.sa_mask);
    REQUIRE(sigaction(SIGUSR1, &action, NULL) == 0 && raise(SIGUSR1) == 0);
    return unused;
}
SCENARIO(in_a_handler_that_blocks_everything) { held_by_thread(enter_handler); }

/* Sets the key again until the last round of destructors, which follows any library's own. */
static pthread_key_t key;
static void hold_in_destructor(void *round) {
    free(filled(100, 0));
    if ((intptr_t)round < 4) pthread_setspecific(key, (char *)round + 1);
    else hold_in_registers();
}
static void *exit_with_key(void *unused) {
    REQUIRE(pthread_key_create(&key, hold_in_destructor) == 0);
    return pthread_setspecific(key, (void *)1), unused;
}
SCENARIO(in_its_last_destructor) { held_by_thread(exit_with_key); }

static pthread_t main_thread;
static void *outlive_main(void *unused) {
    REQUIRE(intact(join(main_thread), 3));
    held_by_thread(block_everything);
    return unused;
}
SCENARIO(made_after_main_ended) {
    main_thread = pthread_self();
    spawn(outlive_main, NULL);
    pthread_exit(victim(3));
}

static void read_every_signal(void) {
    sigset_t all;
    struct signalfd_siginfo received;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, NULL);
    int signals = signalfd(-1, &all, 0);
    ready++;
    REQUIRE(read(signals, &received, sizeof received) > 0 && received.ssi_signo == SIGUSR2);
}
SCENARIO(reading_a_signalfd) {
    pthread_t reader = spawn(hold_during, (void *)read_every_signal);
    wait_for(&ready, 1);
    leak_all();
    pthread_kill(reader, SIGUSR2);
    join(reader);
}

/* A block that points to its id's victim: the thread's argument, and then its result. */
struct errand {
    int id;
    char *text;
};
NOINLINE static struct errand *new_errand(int id) {
    struct errand *errand = malloc(sizeof *errand);
    return *errand = (struct errand){id, victim(id)}, errand;
}
static void *run_errand(void *argument) {
    struct errand *errand = argument;
    REQUIRE(intact(errand->text, errand->id));
    struct errand *result = new_errand(errand->id + 1);
    if (errand->id % 2) pthread_exit(result);
    return result;
}

static void start_and_join(void) {
    for (int round = 0; round < 12; round++) {
        pthread_t threads[VICTIMS];
        EACH(i) threads[i] = spawn(run_errand, new_errand(i));
        leak(8);
        EACH(i) {
            struct errand *result = join(threads[i]);
            REQUIRE(result->id == i + 1 && intact(result->text, i + 1));
        }
    }
}
SCENARIO(starting_and_exiting) { amid_collections(start_and_join); }

/* On one processor and as batch threads, most have not run when the collection starts. */
SCENARIO(not_yet_started) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    REQUIRE(sched_setaffinity(0, sizeof one, &one) == 0);
    pthread_t threads[VICTIMS];
    EACH(i) {
        threads[i] = spawn(run_errand, new_errand(i));
        pthread_setschedparam(threads[i], SCHED_BATCH, &(struct sched_param){0});
    }
    provoke(), leak_all();
    EACH(i) REQUIRE(intact(((struct errand *)join(threads[i]))->text, i + 1));
}

static void *leak_and_vanish(void *errand) {
    for (int size = 16; size < 40000; size += size / 4) filled(size, 0xEE);
    REQUIRE(intact(((struct errand *)errand)->text, ((struct errand *)errand)->id));
    return bump(&ready), NULL;
}
SCENARIO(thousands_of_detached_threads) {
    for (int i = 0; i < 2000; i++) {
        pthread_detach(spawn(leak_and_vanish, new_errand(i)));
        wait_for(&ready, i - 16);
    }
    wait_for(&ready, 2000);
}

static pthread_barrier_t barrier;
static void meet_twice(void) { pthread_barrier_wait(&barrier), pthread_barrier_wait(&barrier); }
SCENARIO(hundreds_at_once) {
    pthread_t threads[300];
    pthread_barrier_init(&barrier, NULL, COUNT(threads) + 1);
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(hold_during, (void *)meet_twice);
    pthread_barrier_wait(&barrier), leak_all(), pthread_barrier_wait(&barrier);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
}

/* Threads swap blocks through shared slots; they free half of what they get and leak the rest. */
static void trade_blocks(void) {
    static _Atomic(size_t *) slots[256];
    uint64_t random = gettid();
    for (int i = 0; i < 60000; i++) {
        size_t size = 16 + next_random(&random) % 2000, *block = filled(size, size);
        *block = size;
        if (!(block = atomic_exchange(&slots[next_random(&random) % COUNT(slots)], block))) continue;
        REQUIRE(all_bytes(block + 1, *block - sizeof *block, *block));
        if (i % 2) free(block);
    }
}
SCENARIO(inside_malloc_and_free) {
    pthread_t threads[8];
    for (size_t i = 0; i < COUNT(threads); i++) threads[i] = spawn(hold_during, (void *)trade_blocks);
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
}

static int idle[2];
static void clean_up(void *block) {
    REQUIRE(intact(block, 5));
    finished++;
}

static void *block_until_cancelled(void *way) {
    char byte;
    sigset_t unsent = block_signal(SIGUSR2);
    struct epoll_event event;
    int set = epoll_create1(0);
    pthread_cleanup_push(clean_up, victim(5));
    ready++;
    switch ((intptr_t)way) {
    case 0: pause(); break;
    case 1: sleep(1000); break;
    case 2: nanosleep(&(struct timespec){1000, 0}, NULL); break;
    case 3: poll(NULL, 0, -1); break;
    case 4: select(0, NULL, NULL, NULL, NULL); break;
    case 5: epoll_wait(set, &event, 1, -1); break;
    case 6: sigwaitinfo(&unsent, NULL); break;
    case 7: REQUIRE(read(idle[0], &byte, 1) == 0); break;
    case 8: recv(idle[0], &byte, 1, 0); break;
    case 9:
        while (write(idle[0], &way, sizeof way) > 0) {}
        break;
    default:
        pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL);
        for (;;) sched_yield();
    }
    REQUIRE(!"the call returned");
    pthread_cleanup_pop(0);
    return NULL;
}

static void *leak_a_lot(void *unused) { return leak_all(), unused; }

SCENARIO(cancelled_in_blocking_calls) {
    enum { WAYS = 11, ROUNDS = 10 };
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, idle) == 0);
    pthread_t leaker = spawn(leak_a_lot, NULL), threads[WAYS];
    for (int round = 1; round <= ROUNDS; round++) {
        for (intptr_t way = 0; way < WAYS; way++) threads[way] = spawn(block_until_cancelled, (void *)way);
        wait_for(&ready, round * WAYS);
        provoke();
        for (int way = 0; way < WAYS; way++) pthread_cancel(threads[way]);
        provoke();
        for (int way = 0; way < WAYS; way++) REQUIRE(join(threads[way]) == PTHREAD_CANCELED);
    }
    join(leaker);
    REQUIRE(finished == WAYS * ROUNDS);
}

/* malloc is not a cancellation point, even when it collects and writes statistics. */
static void *leak_with_cancellation_pending(void *unused) {
    pthread_cancel(pthread_self());
    hold_on_stack(leak_all);
    finished = 1;
    pthread_testcancel();
    return unused;
}
SCENARIO(collecting_with_cancellation_pending) {
    REQUIRE(join(spawn(leak_with_cancellation_pending, NULL)) == PTHREAD_CANCELED && finished);
}
