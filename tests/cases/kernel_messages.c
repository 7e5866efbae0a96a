/* Pointers that the program sends to itself through the kernel, by every way of sending. */
#include "scenario.h"
#include <arpa/inet.h>
#include <sys/eventfd.h>
#include <sys/msg.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

/* The pointer sits at an odd offset, among other bytes. */
struct __attribute__((packed)) message {
    char header[13];
    char *job;
    char trailer[43];
};
enum { SIZE = sizeof(struct message) };
typedef ssize_t transfer(int file, void *message);
static int ends[2];

static ssize_t by_read(int file, void *message) { return read(file, message, SIZE); }
static ssize_t by_write(int file, void *message) { return write(file, message, SIZE); }
static ssize_t by_send(int file, void *message) { return send(file, message, SIZE, 0); }
static ssize_t by_sendto(int file, void *message) { return sendto(file, message, SIZE, 0, NULL, 0); }
static ssize_t by_raw_write(int file, void *message) { return syscall(SYS_write, (long)file, message, (long)SIZE); }

#define PARTS(message) \
    (struct iovec[]) { {message, 13}, {(char *)message + 13, SIZE - 13} }
static ssize_t by_writev(int file, void *message) { return writev(file, PARTS(message), 2); }
static ssize_t by_pwritev2(int file, void *message) { return pwritev2(file, PARTS(message), 2, -1, 0); }
static ssize_t by_sendmsg(int file, void *message) {
    return sendmsg(file, &(struct msghdr){.msg_iov = PARTS(message), .msg_iovlen = 2}, 0);
}
static ssize_t by_sendmmsg(int file, void *message) {
    struct mmsghdr batch = {.msg_hdr = {.msg_iov = PARTS(message), .msg_iovlen = 2}};
    return sendmmsg(file, &batch, 1, 0) == 1 ? (ssize_t)batch.msg_len : -1;
}

NOINLINE static void submit(transfer *sender, int id) {
    struct message message = {"job", victim(id), "end"};
    REQUIRE(sender(ends[1], &message) == SIZE);
}

NOINLINE static void take(transfer *receiver, int id) {
    struct message message;
    REQUIRE(receiver(ends[0], &message) == SIZE && intact(message.job, id));
}

/* The second half of the messages stays queued after the first has been read. */
static void leak_and_take(transfer *receiver, int count) {
    for (int i = 0; i < count; i++) {
        if (i % (count / 2) == 0) leak(LEAK_MIB / 2);
        take(receiver, i);
    }
}

static void pass(transfer *sender, transfer *receiver, int count) {
    for (int i = 0; i < count; i++) submit(sender, i);
    leak_and_take(receiver, count);
}

static void through_pipe(transfer *sender) {
    REQUIRE(pipe(ends) == 0);
    pass(sender, by_read, VICTIMS);
}
SCENARIO(pipe_write) { through_pipe(by_write); }
SCENARIO(pipe_writev) { through_pipe(by_writev); }
SCENARIO(pipe_pwritev2) { through_pipe(by_pwritev2); }
SCENARIO(pipe_raw_syscall) { through_pipe(by_raw_write); }

/* glibc's streams write by an inner call that no wrapper sees, from a buffer that is then reused.
 */
static ssize_t by_stdio(int file, void *message) {
    static FILE *stream;
    if (!stream) stream = fdopen(file, "w");
    return fwrite(message, SIZE, 1, stream) == 1 && fflush(stream) == 0 ? SIZE : -1;
}
SCENARIO(pipe_stdio) { through_pipe(by_stdio); }

static void through_socket_pair(int type, transfer *sender) {
    REQUIRE(socketpair(AF_UNIX, type, 0, ends) == 0);
    pass(sender, by_read, VICTIMS);
}
SCENARIO(stream_write) { through_socket_pair(SOCK_STREAM, by_write); }
SCENARIO(stream_send) { through_socket_pair(SOCK_STREAM, by_send); }
SCENARIO(stream_sendmsg) { through_socket_pair(SOCK_STREAM, by_sendmsg); }
SCENARIO(datagram_sendto) { through_socket_pair(SOCK_DGRAM, by_sendto); }
SCENARIO(datagram_sendmmsg) { through_socket_pair(SOCK_DGRAM, by_sendmmsg); }
SCENARIO(packet_writev) { through_socket_pair(SOCK_SEQPACKET, by_writev); }

/* Connects to a listener of our own; with `accept_now` false, the messages wait in its backlog. */
static void through_connection(void *address, socklen_t length, int type, bool accept_now) {
    int family = ((struct sockaddr *)address)->sa_family, listener = ends[0] = socket(family, type, 0);
    NEEDS(bind(listener, address, length) == 0, "local sockets");
    REQUIRE(getsockname(listener, address, &length) == 0 && (type == SOCK_DGRAM || listen(listener, 1) == 0));
    REQUIRE(connect(ends[1] = socket(family, type, 0), address, length) == 0);
    if (type == SOCK_STREAM && accept_now) ends[0] = accept(listener, NULL, NULL);
    EACH(i) submit(by_send, i);
    if (type == SOCK_STREAM && !accept_now) leak(LEAK_MIB / 2), ends[0] = accept(listener, NULL, NULL);
    leak_and_take(by_read, VICTIMS);
}
#define NAMED &(struct sockaddr_un){AF_UNIX, "socket"}, sizeof(struct sockaddr_un)
#define LOOPBACK \
    &(struct sockaddr_in){.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}}, sizeof(struct sockaddr_in)
SCENARIO(named_socket) { through_connection(NAMED, SOCK_STREAM, true); }
SCENARIO(named_socket_not_yet_accepted) { through_connection(NAMED, SOCK_STREAM, false); }
SCENARIO(loopback_tcp) { through_connection(LOOPBACK, SOCK_STREAM, true); }
SCENARIO(loopback_tcp_not_yet_accepted) { through_connection(LOOPBACK, SOCK_STREAM, false); }
SCENARIO(loopback_udp) { through_connection(LOOPBACK, SOCK_DGRAM, true); }

SCENARIO(named_pipe) {
    REQUIRE(mkfifo("fifo", 0600) == 0);
    ends[0] = open("fifo", O_RDONLY | O_NONBLOCK), ends[1] = open("fifo", O_WRONLY);
    pass(by_write, by_read, VICTIMS);
}

/* The messages outlive the sender's descriptor, whose number then means something else. */
static void pass_after_closing(void) {
    EACH(i) submit(by_write, i);
    int reader = dup(ends[0]);
    close(ends[0]), close(ends[1]);
    REQUIRE(pipe(ends) == 0);
    ends[0] = reader;
    leak_and_take(by_read, VICTIMS);
}
SCENARIO(pipe_with_the_sender_closed) {
    REQUIRE(pipe(ends) == 0);
    pass_after_closing();
}
SCENARIO(socket_with_the_sender_closed) {
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    pass_after_closing();
}

/* The number first names a file, to which pointers are written in vain. */
SCENARIO(descriptor_number_reused) {
    int number = ends[1] = open("/dev/null", O_WRONLY);
    submit(by_write, 0);
    REQUIRE(pipe(ends) == 0 && dup2(ends[1], number) == number && close(ends[1]) == 0);
    ends[1] = number;
    pass(by_write, by_read, VICTIMS);
}

SCENARIO(peeked_but_not_read) {
    struct message message;
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    EACH(i) submit(by_send, i);
    EACH(i) REQUIRE(recv(ends[0], &message, SIZE, MSG_PEEK) == SIZE);
    memset(opaque(&message), 0, SIZE);
    leak_and_take(by_read, VICTIMS);
}

SCENARIO(pipe_with_descriptors_used_up) {
    REQUIRE(pipe(ends) == 0);
    limit(RLIMIT_NOFILE, 64);
    while (dup(2) >= 0) {}
    pass(by_write, by_read, VICTIMS);
}

SCENARIO(thousands_in_a_pipe) {
    REQUIRE(pipe(ends) == 0);
    NEEDS(fcntl(ends[1], F_SETPIPE_SZ, MIB) > 0, "a pipe of 1 MiB");
    pass(by_write, by_read, 12000);
}

static ssize_t by_mq_send(int queue, void *message) { return mq_send(queue, message, SIZE, 0) == 0 ? SIZE : -1; }
static ssize_t by_mq_receive(int queue, void *message) { return mq_receive(queue, message, SIZE, NULL); }
SCENARIO(posix_message_queue) {
    ends[0] = ends[1] = private_queue(SIZE);
    pass(by_mq_send, by_mq_receive, 8);
}

static ssize_t by_raw_mq_send(int queue, void *message) {
    return syscall(SYS_mq_timedsend, (long)queue, message, (long)SIZE, 0l, NULL) == 0 ? SIZE : -1;
}
SCENARIO(posix_message_queue_raw_syscall) {
    ends[0] = ends[1] = private_queue(SIZE);
    pass(by_raw_mq_send, by_mq_receive, 8);
}

struct typed {
    long type;
    struct message message;
};
static ssize_t by_msgsnd(int queue, void *message) {
    return msgsnd(queue, &(struct typed){1, *(struct message *)message}, SIZE, 0) == 0 ? SIZE : -1;
}
static ssize_t by_msgrcv(int queue, void *message) {
    struct typed typed;
    ssize_t size = msgrcv(queue, &typed, SIZE, 0, 0);
    return memcpy(message, &typed.message, SIZE), size;
}
static ssize_t by_raw_msgsnd(int queue, void *message) {
    struct typed typed = {1, *(struct message *)message};
    return syscall(SYS_msgsnd, (long)queue, &typed, (long)SIZE, 0l) == 0 ? SIZE : -1;
}
/* The parent removes the queue whatever becomes of the child. */
static void through_system_v_queue(transfer *sender) {
    int status;
    NEEDS((ends[0] = ends[1] = msgget(IPC_PRIVATE, 0600)) >= 0, "System V message queues");
    if (fork() == 0) pass(sender, by_msgrcv, VICTIMS), _exit(0);
    REQUIRE(wait(&status) > 0 && msgctl(ends[0], IPC_RMID, NULL) == 0 && status == 0);
}
SCENARIO(system_v_message_queue) { through_system_v_queue(by_msgsnd); }
SCENARIO(system_v_message_queue_raw_syscall) { through_system_v_queue(by_raw_msgsnd); }

NOINLINE static int counter_holding(int id) {
    int counter = eventfd(0, 0);
    eventfd_t value = (uintptr_t)victim(id);
    REQUIRE(id % 2 ? eventfd_write(counter, value) == 0 : write(counter, &value, sizeof value) == sizeof value);
    return counter;
}
SCENARIO(eventfd_counters) {
    int counters[VICTIMS];
    eventfd_t value;
    EACH(i) counters[i] = counter_holding(i);
    leak_all();
    EACH(i) REQUIRE(eventfd_read(counters[i], &value) == 0 && intact((char *)value, i));
}

/* The queue is seldom empty and the jobs are never freed, so each must be let go once read. */
enum { JOBS = 8000, JOB_SIZE = 40000, BACKLOG = 100 };
static atomic_int taken;
static void *produce(void *unused) {
    for (int i = 0; i < JOBS; i++) {
        void *job = filled(JOB_SIZE, i);
        wait_for(&taken, i - BACKLOG);
        REQUIRE(write(ends[1], &job, sizeof job) == sizeof job);
    }
    return unused;
}
static void consume(void) {
    pthread_t producer = spawn(produce, NULL);
    for (void *job; taken < JOBS; taken++)
        REQUIRE(read(ends[0], &job, sizeof job) == sizeof job && all_bytes(job, JOB_SIZE, taken));
    join(producer);
}
SCENARIO(busy_pipe_stays_bounded) {
    REQUIRE(pipe(ends) == 0);
    consume();
}
SCENARIO(busy_socket_stays_bounded) {
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    consume();
}

/* A connection that never drains must not keep what goes through other descriptors. */
SCENARIO(stuck_connection_stays_bounded) {
    static char filler[1 << 16];
    through_connection(LOOPBACK, SOCK_STREAM, true);
    while (send(ends[1], filler, sizeof filler, MSG_DONTWAIT) > 0) {}
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    consume();
}

/* No receipt is seen here, so the jobs are let go when their queue is found empty. */
static void send_to_a_child(transfer *sender, transfer *receiver) {
    int receipts[2];
    struct message message = {0};
    REQUIRE(pipe(receipts) == 0);
    pid_t child = fork();
    for (int i = 0; i < JOBS; i++) {
        if (child == 0) {
            REQUIRE(receiver(ends[0], &message) == SIZE && write(receipts[1], "", 1) == 1);
        } else {
            message.job = filled(JOB_SIZE, i);
            REQUIRE(sender(ends[1], &message) == SIZE && read(receipts[0], &(char){0}, 1) == 1);
        }
    }
    if (child == 0) _exit(0);
    reap(child);
}
SCENARIO(posix_queue_to_a_child_stays_bounded) {
    ends[0] = ends[1] = private_queue(SIZE);
    send_to_a_child(by_mq_send, by_mq_receive);
}
SCENARIO(system_v_queue_to_a_child_stays_bounded) {
    NEEDS((ends[0] = ends[1] = msgget(IPC_PRIVATE, 0600)) >= 0, "System V message queues");
    send_to_a_child(by_msgsnd, by_msgrcv);
    REQUIRE(msgctl(ends[0], IPC_RMID, NULL) == 0);
}

/* A process that shares the socket must never find its peeks moved on. */
static void beside_another_that_peeks(int type) {
    REQUIRE(socketpair(AF_UNIX, type, 0, ends) == 0 && write(ends[1], "ab", 2) == 2 && write(ends[1], "cd", 2) == 2);
    pid_t child = fork();
    for (double start = seconds(); seconds() < start + 0.3;) {
        char first;
        if (child) provoke();
        else REQUIRE(recv(ends[0], &first, 1, MSG_PEEK | MSG_DONTWAIT) == 1 && first == 'a');
    }
    if (child == 0) _exit(0);
    reap(child);
}
SCENARIO(peeks_of_another_process) { beside_another_that_peeks(SOCK_STREAM); }
SCENARIO(datagram_peeks_of_another_process) { beside_another_that_peeks(SOCK_DGRAM); }

SCENARIO(datagram_raw_syscall) { through_socket_pair(SOCK_DGRAM, by_raw_write); }

static ssize_t in_a_long_datagram(int file, void *message) {
    char *padded = calloc(1, 2 * PAGE);
    ssize_t sent = write(file, memcpy(padded, message, SIZE), 2 * PAGE);
    return explicit_bzero(padded, SIZE), free(padded), sent > 0 ? SIZE : -1;
}
SCENARIO(long_datagrams) {
    REQUIRE(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    pass(in_a_long_datagram, by_read, 8);
}

static struct sockaddr_in own_port;
static ssize_t to_own_port(int file, void *message) {
    return sendto(file, message, SIZE, 0, (struct sockaddr *)&own_port, sizeof own_port);
}
SCENARIO(udp_on_all_addresses) {
    own_port.sin_family = AF_INET;
    ends[0] = ends[1] = socket(AF_INET, SOCK_DGRAM, 0);
    NEEDS(bind(ends[0], (struct sockaddr *)&own_port, sizeof own_port) == 0, "local sockets");
    REQUIRE(getsockname(ends[0], (struct sockaddr *)&own_port, &(socklen_t){sizeof own_port}) == 0);
    own_port.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    pass(to_own_port, by_read, VICTIMS);
}

/* A peek at a stream ends with the first message that carries a descriptor. */
static ssize_t with_a_descriptor(int file, void *message) {
    union {
        struct cmsghdr header;
        char room[CMSG_SPACE(sizeof(int))];
    } rights = {.header = {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    memcpy(CMSG_DATA(&rights.header), &(int){STDERR_FILENO}, sizeof(int));
    struct msghdr whole = {
        .msg_iov = PARTS(message), .msg_iovlen = 2, .msg_control = &rights, .msg_controllen = sizeof rights};
    return sendmsg(file, &whole, 0);
}
SCENARIO(behind_descriptors) { through_socket_pair(SOCK_STREAM, with_a_descriptor); }

SCENARIO(own_peek_offset_stays) {
    int offset = 5;
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    REQUIRE(setsockopt(ends[0], SOL_SOCKET, SO_PEEK_OFF, &offset, sizeof offset) == 0);
    EACH(i) submit(by_write, i);
    leak_all();
    REQUIRE(getsockopt(ends[0], SOL_SOCKET, SO_PEEK_OFF, &offset, &(socklen_t){sizeof offset}) == 0 && offset == 5);
    EACH(i) take(by_read, i);
}

/* The worker never uses the socket, but collects at the same time. The queue is never empty. */
SCENARIO(datagrams_beside_a_worker) {
    REQUIRE(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    pid_t worker = fork();
    for (pid_t parent = getppid(); worker == 0; provoke(), usleep(200))
        if (getppid() != parent) _exit(0);
    for (int i = 0; i < JOBS; i++) {
        void *job = filled(JOB_SIZE, i);
        REQUIRE(write(ends[1], &job, sizeof job) == sizeof job);
        if (i >= VICTIMS)
            REQUIRE(read(ends[0], &job, sizeof job) == sizeof job && all_bytes(job, JOB_SIZE, i - VICTIMS));
    }
    REQUIRE(kill(worker, SIGKILL) == 0 && wait(NULL) == worker);
}

static ssize_t in_one_long_write(int file, void *message) {
    static struct message batch[2 * VICTIMS];
    static int count;
    batch[count++] = *(struct message *)message;
    if (count < VICTIMS) return SIZE;
    REQUIRE(write(file, batch, sizeof batch) == sizeof batch);
    return explicit_bzero(batch, sizeof batch), SIZE;
}
SCENARIO(long_write_behind_a_descriptor) {
    struct message first = {0};
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && with_a_descriptor(ends[1], &first) == SIZE);
    EACH(i) submit(in_one_long_write, i);
    leak_all();
    REQUIRE(by_read(ends[0], &first) == SIZE);
    EACH(i) take(by_read, i);
}

/* Its first datagram binds the socket. One that a service inherits is never passed to `bind` either. */
SCENARIO(udp_without_bind) {
    own_port = (struct sockaddr_in){.sin_family = AF_INET};
    ends[0] = ends[1] = socket(AF_INET, SOCK_DGRAM, 0);
    /* Port zero is refused, but only once the socket has been bound. */
    REQUIRE(to_own_port(ends[0], &(struct message){0}) < 0);
    REQUIRE(getsockname(ends[0], (struct sockaddr *)&own_port, &(socklen_t){sizeof own_port}) == 0);
    NEEDS(own_port.sin_port, "local sockets");
    own_port.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    pass(to_own_port, by_read, VICTIMS);
}

/* The handler often interrupts the holder of one of the heap's locks, which `fork` and collections wait for. */
static void *volatile event;
static void send_event(int signal) {
    void *copy = event;
    (void)signal, send(ends[1], &copy, sizeof copy, MSG_DONTWAIT), recv(ends[0], &copy, sizeof copy, MSG_DONTWAIT);
}
static void *churn(void *unused) {
    while (!taken) free(opaque(malloc(8 * MIB)));
    return unused;
}
SCENARIO(sent_by_a_signal_handler) {
    REQUIRE(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    event = victim(0), signal(SIGUSR1, send_event);
    pthread_t thread = spawn(churn, NULL);
    for (double start = seconds(); seconds() < start + 0.5;) {
        REQUIRE(pthread_kill(thread, SIGUSR1) == 0);
        pid_t child = fork();
        if (child == 0) _exit(0);
        reap(child);
    }
    taken = 1;
    join(thread);
    leak_all();
    REQUIRE(intact(event, 0));
}
