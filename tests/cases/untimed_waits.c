/* Calls that wait for an event end when it comes, whole, and not before. */
#include "scenario.h"
#include <poll.h>
#include <sys/epoll.h>
#include <sys/file.h>
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/socket.h>

static atomic_int entered, due, returned, handled;
static int ends[2];

static void *wait_once(void *call) {
    entered++;
    REQUIRE(((bool (*)(void))call)());
    REQUIRE(due);
    return bump(&returned), NULL;
}

/* `end` is repeated, since a signal may come before the call has begun. */
static void waits_until(bool (*call)(void), void (*end)(pthread_t)) {
    entered = due = returned = 0;
    pthread_t waiter = spawn(wait_once, (void *)call);
    wait_for(&entered, 1);
    for (int round = 0; round < 10; round++) usleep(2000), provoke();
    for (due = 1; !returned; usleep(1000)) end(waiter);
    join(waiter);
}

static void count(int number) { (void)number, handled++; }
static void interrupt(pthread_t waiter) { on_signal(SIGUSR1, count, 0), pthread_kill(waiter, SIGUSR1); }
#define INTERRUPTED(call) ((call) == -1 && errno == EINTR)

static bool in_pause(void) { return INTERRUPTED(pause()); }
static bool in_sleep(void) { return sleep(1000) > 900; }
static bool in_sigsuspend(void) {
    sigset_t others;
    sigfillset(&others), sigdelset(&others, SIGUSR1);
    return INTERRUPTED(sigsuspend(&others));
}
static bool in_sigwaitinfo(void) {
    sigset_t unsent = block_signal(SIGUSR2);
    return INTERRUPTED(sigwaitinfo(&unsent, NULL));
}
static bool in_sigwait(void) {
    sigset_t all;
    int number;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, NULL);
    return sigwait(&all, &number) == 0 && number == SIGUSR1;
}
SCENARIO(for_signals) {
    bool (*calls[])(void) = {in_pause, in_sleep, in_sigsuspend, in_sigwaitinfo, in_sigwait};
    for (size_t i = 0; i < COUNT(calls); i++) waits_until(calls[i], interrupt);
}

static bool in_read(void) { return INTERRUPTED(read(ends[0], &(char){0}, 1)); }
static bool in_flock(void) { return INTERRUPTED(flock(open("lock", O_RDONLY), LOCK_EX)); }
static bool in_sem_wait(void) {
    sem_t empty;
    return sem_init(&empty, 0, 0), INTERRUPTED(sem_wait(&empty));
}
static bool in_waitpid(void) { return INTERRUPTED(waitpid(-1, NULL, 0)); }
SCENARIO(for_files_locks_and_children) {
    REQUIRE(pipe(ends) == 0 && flock(creat("lock", 0600), LOCK_EX) == 0);
    pid_t child = fork();
    if (child == 0) close(ends[1]), _exit(read(ends[0], &(char){0}, 1));
    bool (*calls[])(void) = {in_read, in_flock, in_sem_wait, in_waitpid};
    for (size_t i = 0; i < COUNT(calls); i++) waits_until(calls[i], interrupt);
    close(ends[1]), reap(child);
}

static int semaphores, queue;
static struct sembuf down = {.sem_op = -1};
static bool in_semop(void) { return INTERRUPTED(semop(semaphores, &down, 1)); }
static bool in_msgrcv(void) { return INTERRUPTED(msgrcv(queue, (long[2]){0}, 8, 0, 0)); }
static void time_out_on_semaphore(void) {
    double start = seconds();
    REQUIRE(semtimedop(semaphores, &down, 1, &(struct timespec){0, 200000000}) == -1 && errno == EAGAIN);
    REQUIRE(seconds() - start > 0.18);
}
/* The parent removes the objects whatever becomes of the child. */
SCENARIO(on_system_v_objects) {
    int status;
    NEEDS((semaphores = semget(IPC_PRIVATE, 1, 0600)) >= 0 && (queue = msgget(IPC_PRIVATE, 0600)) >= 0, "System V IPC");
    if (fork() == 0) {
        alarm(20);
        waits_until(in_semop, interrupt), waits_until(in_msgrcv, interrupt);
        amid_collections(time_out_on_semaphore), _exit(0);
    }
    REQUIRE(wait(&status) > 0 && semctl(semaphores, 0, IPC_RMID) == 0 && msgctl(queue, IPC_RMID, NULL) == 0);
    REQUIRE(status == 0);
}

/* A signal makes the kernel return a short count from these, rather than EINTR. */
static char bulk[2 * MIB];
static bool in_long_write(void) { return write(ends[1], bulk, sizeof bulk) == sizeof bulk; }
static bool in_long_send(void) { return send(ends[1], bulk, sizeof bulk, 0) == sizeof bulk; }
static bool in_long_writev(void) {
    return writev(ends[1], (struct iovec[]){{bulk, 100}, {bulk + 100, sizeof bulk - 100}}, 2) == sizeof bulk;
}
static void drain(pthread_t unused) {
    static unsigned char piece[sizeof bulk];
    (void)unused;
    for (ssize_t done = 0, size; due == 1 && done < (ssize_t)sizeof bulk; done += size)
        REQUIRE((size = read(ends[0], piece + done, sizeof bulk - done)) > 0);
    REQUIRE(memcmp(piece, bulk, sizeof bulk) == 0);
    due = 2;
}
static void number_bulk(void) {
    for (size_t i = 0; i < sizeof bulk; i++) bulk[i] = i % 251;
}
SCENARIO(long_writes_to_a_pipe_are_whole) {
    number_bulk();
    REQUIRE(pipe(ends) == 0);
    waits_until(in_long_write, drain), waits_until(in_long_writev, drain);
}
SCENARIO(long_sends_are_whole) {
    number_bulk();
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    waits_until(in_long_send, drain), waits_until(in_long_write, drain);
}

static bool in_recv_waitall(void) { return recv(ends[0], bulk, 4, MSG_WAITALL) == 4 && strcmp(bulk, "abcc") == 0; }
static void send_more(pthread_t unused) { (void)unused, send(ends[1], "c", 1, 0); }
SCENARIO(waitall_gets_all) {
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && send(ends[1], "ab", 2, 0) == 2);
    waits_until(in_recv_waitall, send_more);
}

static bool in_restarted_read(void) { return read(ends[0], &(char){0}, 1) == 1; }
static void interrupt_then_write(pthread_t waiter) {
    if (handled < 5) pthread_kill(waiter, SIGUSR1), provoke();
    else REQUIRE(write(ends[1], "", 1) == 1);
}
SCENARIO(sa_restart_still_restarts) {
    REQUIRE(pipe(ends) == 0);
    on_signal(SIGUSR1, count, SA_RESTART);
    waits_until(in_restarted_read, interrupt_then_write);
}

/* What is left of a sleep accounts for the time before the collections too. */
static bool in_nanosleep(void) {
    struct timespec left;
    double start = seconds();
    bool interrupted = INTERRUPTED(nanosleep(&(struct timespec){1000, 0}, &left));
    double slept = 1000 - left.tv_sec - left.tv_nsec / 1e9;
    return interrupted && slept > 0 && slept < seconds() - start + 0.001;
}
SCENARIO(time_left_is_reported) { waits_until(in_nanosleep, interrupt); }

/* One signal for each call, often landing in the middle of a collection. The signal is blocked
 * between the calls, so none can be missed except by a call that is wrongly resumed. */
enum { EXCHANGES = 1500 };
static void *answer_signals(void *unused) {
    sigset_t none;
    int set = epoll_create1(0);
    sigemptyset(&none);
    for (int i = 0; i < EXCHANGES; i++, returned++) {
        switch (i % 4) {
        case 0: REQUIRE(INTERRUPTED(sigsuspend(&none))); break;
        case 1: REQUIRE(INTERRUPTED(ppoll(NULL, 0, &(struct timespec){30, 0}, &none))); break;
        case 2: REQUIRE(INTERRUPTED(pselect(0, NULL, NULL, NULL, &(struct timespec){30, 0}, &none))); break;
        default: REQUIRE(INTERRUPTED(epoll_pwait(set, &(struct epoll_event){0}, 1, 30000, &none)));
        }
        REQUIRE(handled == i + 1);
    }
    return unused;
}
static void send_signals(void) {
    pthread_t answerer = spawn(answer_signals, NULL);
    for (int i = 0; i < EXCHANGES; i++) pthread_kill(answerer, SIGUSR1), wait_for(&returned, i + 1);
    join(answerer);
}
SCENARIO(no_signal_is_lost_in_a_collection) {
    block_signal(SIGUSR1);
    on_signal(SIGUSR1, count, 0);
    amid_collections(send_signals);
}

/* Here the call sets no mask of its own, so the signal is sent only once the call has begun. */
static atomic_int poller;
static void *poll_repeatedly(void *unused) {
    poller = gettid();
    for (; returned < EXCHANGES / 5; returned++) REQUIRE(INTERRUPTED(poll(NULL, 0, 30000)) && handled == returned + 1);
    return unused;
}
static bool is_polling(void) {
    char path[64], text[256];
    snprintf(path, sizeof path, "/proc/self/task/%d/syscall", poller);
    read_text(path, text, sizeof text);
    return atoi(text) == SYS_poll || atoi(text) == SYS_ppoll || atoi(text) == SYS_restart_syscall;
}
static void interrupt_polls(void) {
    pthread_t thread = spawn(poll_repeatedly, NULL);
    wait_for(&poller, 1);
    for (int i = 0; i < EXCHANGES / 5; i++) {
        while (!is_polling()) usleep(100);
        usleep(i % 5 * 100);
        pthread_kill(thread, SIGUSR1), wait_for(&returned, i + 1);
    }
    join(thread);
}
SCENARIO(no_signal_to_a_plain_poll_is_lost) { on_signal(SIGUSR1, count, 0), amid_collections(interrupt_polls); }
