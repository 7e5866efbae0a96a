/* Each family of blocking calls is tried twice while collections run: it must wait for its whole
 * timeout and no longer, and it must still be cut short by the program's own signal. */
#include "scenario.h"
#include <linux/aio_abi.h>
#include <linux/futex.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <threads.h>

/* What _FORTIFY_SOURCE turns the plain calls into. */
int __poll_chk(struct pollfd *, nfds_t, int, size_t);
int __ppoll_chk(struct pollfd *, nfds_t, const struct timespec *, const sigset_t *, size_t);
ssize_t __read_chk(int, void *, size_t, size_t);
ssize_t __recv_chk(int, void *, size_t, size_t, int);
ssize_t __recvfrom_chk(int, void *, size_t, size_t, int, struct sockaddr *, socklen_t *);

static int timeout_ms;
static __thread char buffer[64];
static sigset_t no_signals, unsent;

#define SPAN (&(struct timespec){timeout_ms / 1000, timeout_ms % 1000 * 1000000})
#define INTERVAL (&(struct timeval){timeout_ms / 1000, timeout_ms % 1000 * 1000})
#define VECTOR (&(struct iovec){buffer, 1})
#define HEADER {.msg_iov = VECTOR, .msg_iovlen = 1}
#define NO_FILE (&(struct pollfd){.fd = -1})
#define EVENT (&(struct epoll_event){0})

static struct timespec *deadline(clockid_t clock) {
    static __thread struct timespec when;
    clock_gettime(clock, &when);
    long nanoseconds = when.tv_nsec + SPAN->tv_nsec;
    when = (struct timespec){when.tv_sec + SPAN->tv_sec + nanoseconds / 1000000000, nanoseconds % 1000000000};
    return &when;
}

static int as_errno(int error) { return error ? (errno = error, -1) : 0; }

static int timed(int file) {
    REQUIRE(setsockopt(file, SOL_SOCKET, SO_RCVTIMEO, INTERVAL, sizeof *INTERVAL) == 0);
    REQUIRE(setsockopt(file, SOL_SOCKET, SO_SNDTIMEO, INTERVAL, sizeof *INTERVAL) == 0);
    return file;
}

static int silent_socket(void) {
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    return timed(ends[0]);
}

static int full_socket(void) {
    int file = silent_socket();
    while (send(file, buffer, sizeof buffer, MSG_DONTWAIT) > 0) {}
    return file;
}

static FILE *unbuffered(int file) {
    FILE *stream = fdopen(file, "w");
    return setbuf(stream, NULL), stream;
}

static __thread struct sockaddr_un address = {.sun_family = AF_UNIX};
static int listener(void) {
    int file = socket(AF_UNIX, SOCK_STREAM, 0);
    snprintf(address.sun_path, sizeof address.sun_path, "socket%d", file);
    REQUIRE(bind(file, (struct sockaddr *)&address, sizeof address) == 0 && listen(file, 0) == 0);
    return timed(file);
}

static int connect_to_full_backlog(void) {
    listener();
    while (connect(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0), (struct sockaddr *)&address, sizeof address) == 0) {
    }
    return connect(timed(socket(AF_UNIX, SOCK_STREAM, 0)), (struct sockaddr *)&address, sizeof address);
}

static sem_t *empty_semaphore(void) {
    sem_t *semaphore = malloc(sizeof *semaphore);
    return sem_init(semaphore, 0, 0), semaphore;
}

static aio_context_t idle_context;

/* Makes the system call with no help from glibc, as Go or a runtime's own assembly does. */
static long inline_syscall(long number, long first, long second, long third) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(third) : "rcx", "r11", "memory");
    return number < 0 ? as_errno(-number) : number;
}

/* The kernel keeps no record of `select`, so going on with it takes its number. */
#define SELECT_BY(load, place)                                                  \
    ({                                                                          \
        long number = SYS_select, result;                                       \
        struct timeval interval = *INTERVAL;                                    \
        register long odd __asm__("r10") = 0;                                   \
        register struct timeval *left __asm__("r8") = &interval;                \
        __asm__ volatile(load "; xor %%edi, %%edi; syscall"                     \
                         : "=&a"(result)                                        \
                         : place(number), "S"(0l), "d"(0l), "r"(odd), "r"(left) \
                         : "rdi", "rcx", "r11", "memory");                      \
        result < 0 ? as_errno(-result) : result;                                \
    })

static int uncancellable(void) { return pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL); }

/* `error` is what the call fails with when its time is up, or 0 if it then returns 0. */
struct call {
    const char *family, *text;
    long (*make)(void);
    int error;
};
#define CALL(family, error, expression) NUMBERED_CALL(__LINE__, family, error, expression)
#define NUMBERED_CALL(line, family, error, expression) DEFINE_CALL(line, family, error, expression)
#define DEFINE_CALL(line, family, error, expression)     \
    static long make_##line(void) { return expression; } \
    static const struct call call_##line                 \
        __attribute__((used, section("calls"), aligned(32))) = {#family, #expression, make_##line, error};

CALL(sleeps, 0, nanosleep(SPAN, NULL))
CALL(sleeps, 0, nanosleep(SPAN, &(struct timespec){0}))
CALL(sleeps, 0, usleep(timeout_ms * 1000))
CALL(sleeps, 0, as_errno(clock_nanosleep(CLOCK_MONOTONIC, 0, SPAN, NULL)))
CALL(sleeps, 0, as_errno(clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, deadline(CLOCK_MONOTONIC), NULL)))
CALL(sleeps, 0, as_errno(thrd_sleep(SPAN, NULL) == -1 ? EINTR : 0))

CALL(polls, 0, poll(NO_FILE, 1, timeout_ms))
CALL(polls, 0, ppoll(NO_FILE, 1, SPAN, NULL))
CALL(polls, 0, ppoll(NO_FILE, 1, SPAN, &no_signals))
CALL(polls, 0, select(0, NULL, NULL, NULL, INTERVAL))
CALL(polls, 0, pselect(0, NULL, NULL, NULL, SPAN, &no_signals))
CALL(polls, 0, epoll_wait(epoll_create1(0), EVENT, 1, timeout_ms))
CALL(polls, 0, epoll_pwait(epoll_create1(0), EVENT, 1, timeout_ms, &no_signals))
#if __GLIBC_PREREQ(2, 35)
CALL(polls, 0, epoll_pwait2(epoll_create1(0), EVENT, 1, SPAN, NULL))
#endif

CALL(waits, EAGAIN, sigtimedwait(&unsent, NULL, SPAN))
CALL(waits, ETIMEDOUT, sem_timedwait(empty_semaphore(), deadline(CLOCK_REALTIME)))
CALL(waits, ETIMEDOUT, sem_clockwait(empty_semaphore(), CLOCK_MONOTONIC, deadline(CLOCK_MONOTONIC)))
CALL(waits, ETIMEDOUT, mq_timedreceive(private_queue(1), buffer, 1, NULL, deadline(CLOCK_REALTIME)))

CALL(sockets, EAGAIN, read(silent_socket(), opaque(buffer), 1))
CALL(sockets, EAGAIN, readv(silent_socket(), VECTOR, 1))
CALL(sockets, EAGAIN, recv(silent_socket(), buffer, 1, 0))
CALL(sockets, EAGAIN, recvfrom(silent_socket(), buffer, 1, 0, NULL, NULL))
CALL(sockets, EAGAIN, recvmsg(silent_socket(), &(struct msghdr)HEADER, 0))
CALL(sockets, EAGAIN, recvmmsg(silent_socket(), &(struct mmsghdr){.msg_hdr = HEADER}, 1, 0, NULL))
CALL(sockets, EAGAIN, write(full_socket(), buffer, 1))
CALL(sockets, EAGAIN, writev(full_socket(), VECTOR, 1))
CALL(sockets, EAGAIN, send(full_socket(), buffer, 1, 0))
CALL(sockets, EAGAIN, sendto(full_socket(), buffer, 1, 0, NULL, 0))
CALL(sockets, EAGAIN, sendmsg(full_socket(), &(struct msghdr)HEADER, 0))
CALL(sockets, EAGAIN, sendmmsg(full_socket(), &(struct mmsghdr){.msg_hdr = HEADER}, 1, 0))
CALL(sockets, EAGAIN, accept(listener(), NULL, NULL))
CALL(sockets, EAGAIN, accept4(listener(), NULL, NULL, 0))
CALL(sockets, EAGAIN, connect_to_full_backlog())

CALL(streams, EAGAIN, fgetc(fdopen(silent_socket(), "r")))
CALL(streams, EAGAIN, fputc('x', unbuffered(full_socket())))

CALL(fortified, 0, __poll_chk(NO_FILE, 1, timeout_ms, sizeof *NO_FILE))
CALL(fortified, 0, __ppoll_chk(NO_FILE, 1, SPAN, NULL, sizeof *NO_FILE))
CALL(fortified, EAGAIN, __read_chk(silent_socket(), buffer, 1, sizeof buffer))
CALL(fortified, EAGAIN, __recv_chk(silent_socket(), buffer, 1, sizeof buffer, 0))
CALL(fortified, EAGAIN, __recvfrom_chk(silent_socket(), buffer, 1, sizeof buffer, 0, NULL, NULL))

CALL(raw, 0, syscall(SYS_nanosleep, SPAN, NULL))
CALL(raw, 0, syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, SPAN, NULL))
CALL(raw, 0, syscall(SYS_poll, NULL, 0l, timeout_ms))
CALL(raw, 0, syscall(SYS_ppoll, NULL, 0l, SPAN, NULL, 8l))
CALL(raw, 0, syscall(SYS_select, 0, NULL, NULL, NULL, INTERVAL))
CALL(raw, 0, syscall(SYS_epoll_wait, epoll_create1(0), EVENT, 1, timeout_ms))
CALL(raw, EAGAIN, syscall(SYS_rt_sigtimedwait, &unsent, NULL, SPAN, 8l))
CALL(raw, EAGAIN, syscall(SYS_read, silent_socket(), buffer, 1l))
CALL(raw, ETIMEDOUT, syscall(SYS_futex, &(int){0}, FUTEX_WAIT_PRIVATE, 0, SPAN, NULL, 0))
CALL(raw, ETIMEDOUT, syscall(SYS_futex, &(int){0}, FUTEX_WAIT_BITSET_PRIVATE, 0, deadline(CLOCK_MONOTONIC), NULL, -1))

CALL(aio, 0, syscall(SYS_io_getevents, idle_context, 1l, 1l, &(struct io_event){0}, SPAN))

CALL(assembly, 0, inline_syscall(SYS_nanosleep, (long)SPAN, 0, 0))
CALL(assembly, 0, inline_syscall(SYS_poll, 0, 0, timeout_ms))
CALL(assembly, 0, SELECT_BY("mov %1, %0", "m"))
CALL(assembly, 0, SELECT_BY("mov %1, %0", "b"))

CALL(uncancellable, 0, uncancellable() ?: usleep(timeout_ms * 1000))
CALL(uncancellable, 0, uncancellable() ?: select(0, NULL, NULL, NULL, INTERVAL))
CALL(uncancellable, ETIMEDOUT, uncancellable() ?: sem_timedwait(empty_semaphore(), deadline(CLOCK_REALTIME)))

/* Timeouts on sockets count clock ticks, so they may end one tick early. */
static const double TICK = 0.011, PATIENCE = 10;
static atomic_int signalled;

static void *attempt(void *entry) {
    const struct call *call = entry;
    bool to_the_end = timeout_ms < 1000;
    double start = seconds();
    long result = call->make();
    int error = result == -1 ? errno : 0;
    double waited = seconds() - start;
    bool right = to_the_end
                     ? result <= 0 && error == call->error && waited > timeout_ms / 1e3 - TICK && waited < PATIENCE
                     : error == EINTR && signalled;
    if (!right) fprintf(stderr, "%s gave %ld (%s) after %.3f s\n", call->text, result, strerror(error), waited);
    finished++;
    return (void *)right;
}

static void ignore(int number) { (void)number; }

/* A call whose timeout starts afresh at each collection cannot end before these do. */
static void run_family(const char *family, int milliseconds) {
    extern const struct call __start_calls[], __stop_calls[];
    pthread_t threads[32];
    int count = 0, failures = 0;
    timeout_ms = milliseconds, finished = 0;
    for (const struct call *call = __start_calls; call < __stop_calls; call++)
        if (strcmp(call->family, family) == 0) threads[count++] = spawn(attempt, (void *)call);
    double start = seconds();
    for (int round = 0; finished < count && seconds() < start + PATIENCE + 1; round++) {
        provoke(), usleep(5000);
        if (timeout_ms < 1000 || round < 8) continue;
        signalled = 1;
        for (int i = 0; i < count; i++) pthread_kill(threads[i], SIGUSR1);
    }
    REQUIRE(count > 0 && (timeout_ms < 1000 || finished == count));
    for (int i = 0; i < count; i++) failures += !join(threads[i]);
    REQUIRE(failures == 0);
}

static void try(const char *family) {
    sigemptyset(&no_signals);
    unsent = block_signal(SIGUSR2);
    on_signal(SIGUSR1, ignore, 0);
    run_family(family, 250);
    run_family(family, 1000 * 1000);
}

SCENARIO(sleeps) { try("sleeps"); }
SCENARIO(polls) { try("polls"); }
SCENARIO(signal_and_semaphore_waits) { try("waits"); }
SCENARIO(sockets_with_timeouts) { try("sockets"); }
SCENARIO(streams_on_sockets_with_timeouts) { try("streams"); }
SCENARIO(fortified_forms) { try("fortified"); }
SCENARIO(inline_assembly) { try("assembly"); }
SCENARIO(with_cancellation_disabled) { try("uncancellable"); }
SCENARIO(through_syscall) { try("raw"); }
SCENARIO(native_aio_wait) {
    NEEDS(syscall(SYS_io_setup, 1l, &idle_context) == 0, "Linux aio");
    try("aio");
}
