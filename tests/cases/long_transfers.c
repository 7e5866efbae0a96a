/* Batches, whole files and terminal reads end when and as they would without collections. */
#include "scenario.h"
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <termios.h>

enum { BATCH = 8, PART = 100000, TOTAL = BATCH * PART };
static int ends[2];
static char bytes[TOTAL];
static struct iovec parts[BATCH];
static struct mmsghdr batch[BATCH];

static void prepare(int type) {
    REQUIRE(socketpair(AF_UNIX, type, 0, ends) == 0);
    for (int i = 0; i < TOTAL; i++) bytes[i] = i % 251;
    for (int i = 0; i < BATCH; i++) {
        parts[i] = (struct iovec){bytes + i * PART, PART};
        batch[i].msg_hdr = (struct msghdr){.msg_iov = &parts[i], .msg_iovlen = 1};
    }
}

static void *trickle(void *unused) {
    for (char i = 0; i <= BATCH; i++) REQUIRE(send(ends[1], &i, 1, 0) == 1 && usleep(20000) == 0);
    return unused;
}
static void receive_batch(void) {
    pthread_t sender = spawn(trickle, NULL);
    char last;
    REQUIRE(recvmmsg(ends[0], batch, BATCH, 0, NULL) == BATCH);
    for (int i = 0; i < BATCH; i++) REQUIRE(batch[i].msg_len == 1 && bytes[i * PART] == i);
    REQUIRE(recv(ends[0], &last, 1, 0) == 1 && last == BATCH);
    join(sender);
}
SCENARIO(recvmmsg_fills_its_batch) { prepare(SOCK_DGRAM), amid_collections(receive_batch); }

/* A read of three bytes, of which the second brings a descriptor and so ends it. */
union control {
    struct cmsghdr header;
    char room[CMSG_SPACE(sizeof(int))];
};
static void *send_descriptor_late(void *unused) {
    union control control = {{CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    struct msghdr message = {.msg_iov = &(struct iovec){"b", 1}, .msg_iovlen = 1};
    message.msg_control = &control, message.msg_controllen = sizeof control;
    memcpy(CMSG_DATA(&control.header), &ends[1], sizeof(int));
    REQUIRE(send(ends[1], "a", 1, 0) == 1);
    for (int i = 0; i < 5; i++) usleep(10000), provoke();
    REQUIRE(sendmsg(ends[1], &message, 0) == 1 && send(ends[1], "c", 1, 0) == 1);
    return unused;
}
static void receive_descriptor(void) {
    union control control;
    struct msghdr message = {.msg_iov = &(struct iovec){bytes, 3}, .msg_iovlen = 1};
    message.msg_control = &control, message.msg_controllen = sizeof control;
    pthread_t sender = spawn(send_descriptor_late, NULL);
    REQUIRE(recvmsg(ends[0], &message, MSG_WAITALL) == 2 && memcmp(bytes, "ab", 2) == 0);
    REQUIRE(message.msg_controllen == sizeof control && control.header.cmsg_type == SCM_RIGHTS);
    int received;
    memcpy(&received, CMSG_DATA(&control.header), sizeof received);
    REQUIRE(close(received) == 0);
    join(sender);
}
SCENARIO(recvmsg_keeps_a_late_descriptor) { prepare(SOCK_STREAM), hold_on_stack(receive_descriptor); }

static void *read_slowly(void *unused) {
    static char part[PART];
    for (ssize_t done = 0, size; done < TOTAL; done += size) {
        usleep(20000), size = read(ends[0], part, PART);
        REQUIRE(size > 0 && memcmp(part, bytes + done, size) == 0);
    }
    return unused;
}
static void send_batch(void) {
    pthread_t reader = spawn(read_slowly, NULL);
    REQUIRE(sendmmsg(ends[1], batch, BATCH, 0) == BATCH);
    for (int i = 0; i < BATCH; i++) REQUIRE(batch[i].msg_len == PART);
    join(reader);
}
SCENARIO(sendmmsg_of_datagrams) { prepare(SOCK_DGRAM), amid_collections(send_batch); }
SCENARIO(sendmmsg_to_a_stream) { prepare(SOCK_STREAM), amid_collections(send_batch); }

static void send_file(void) {
    int file = memfd_create("bytes", 0);
    off_t offset = 0;
    REQUIRE(write(file, bytes, TOTAL) == TOTAL && lseek(file, 0, SEEK_SET) == 0);
    pthread_t reader = spawn(read_slowly, NULL);
    REQUIRE(sendfile(ends[1], file, &offset, TOTAL) == TOTAL && offset == TOTAL);
    join(reader), reader = spawn(read_slowly, NULL);
    REQUIRE(sendfile(ends[1], file, NULL, 2 * TOTAL) == TOTAL);
    join(reader);
}
SCENARIO(sendfile_sends_it_all) { prepare(SOCK_STREAM), amid_collections(send_file); }

static void *type_late(void *unused) {
    REQUIRE(usleep(500000) == 0 && write(ends[1], "x", 1) == 1);
    return unused;
}
/* The timeout is the terminal's alone: a read from its master waits for ever. */
static void read_terminal(void) {
    char byte;
    double start = seconds();
    REQUIRE(read(ends[1], &byte, 1) == 0 && seconds() > start + 0.18);
    pthread_t typist = spawn(type_late, NULL);
    REQUIRE(read(ends[0], &byte, 1) == 1 && byte == 'x');
    join(typist);
}
SCENARIO(terminal_read_times_out) {
    struct termios mode;
    ends[0] = posix_openpt(O_RDWR | O_NOCTTY);
    NEEDS(ends[0] >= 0 && unlockpt(ends[0]) == 0, "pseudo-terminals");
    REQUIRE(tcgetattr(ends[1] = open(ptsname(ends[0]), O_RDWR | O_NOCTTY), &mode) == 0);
    cfmakeraw(&mode), mode.c_cc[VMIN] = 0, mode.c_cc[VTIME] = 2;
    REQUIRE(tcsetattr(ends[1], TCSANOW, &mode) == 0);
    alarm(20), amid_collections(read_terminal);
}
