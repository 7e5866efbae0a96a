/* Calls that wait for a number of bytes get them all, though collections come in between. */
#include "scenario.h"
#include <netinet/in.h>
#include <sys/socket.h>
#include <termios.h>

static const char HEADER[] = "0123456789abcdef";
enum { HEADER_BYTES = sizeof HEADER - 1, PIECE = 4 };
static int reader, writer;
static char got[2 * HEADER_BYTES];

static void connect_by_tcp(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int listener = socket(AF_INET, SOCK_STREAM, 0);
    NEEDS(bind(listener, (void *)&address, sizeof address) == 0, "the loopback interface");
    REQUIRE(listen(listener, 1) == 0 && getsockname(listener, (void *)&address, &(socklen_t){sizeof address}) == 0);
    REQUIRE(connect(writer = socket(AF_INET, SOCK_STREAM, 0), (void *)&address, sizeof address) == 0);
    REQUIRE((reader = accept(listener, NULL, NULL)) >= 0);
}

static void connect_locally(void) {
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    reader = ends[0], writer = ends[1];
}

static void collect_for_a_while(void) {
    for (int i = 0; i < 3; i++) usleep(5000), provoke();
}

static void *send_in_pieces(void *unused) {
    for (int sent = 0; sent < HEADER_BYTES; sent += PIECE) {
        collect_for_a_while();
        REQUIRE(write(writer, HEADER + sent, PIECE) == PIECE);
    }
    return unused;
}

/* `receive` must return the whole header. */
static void expect_header(ssize_t (*receive)(void)) {
    char *volatile held[VICTIMS];
    fill(held), memset(got, 0, sizeof got), alarm(60);
    pthread_t sender = spawn(send_in_pieces, NULL);
    REQUIRE(receive() == HEADER_BYTES && strcmp(got, HEADER) == 0);
    join(sender), verify(held);
}

static ssize_t by_read(void) { return read(reader, got, sizeof got); }
static ssize_t by_readv(void) { return readv(reader, (struct iovec[]){{got, 6}, {got + 6, sizeof got - 6}}, 2); }
static ssize_t by_peek(void) { return recv(reader, got, HEADER_BYTES, MSG_PEEK | MSG_WAITALL); }
static ssize_t by_waiting_for_all(void) { return recv(reader, got, HEADER_BYTES, MSG_WAITALL); }

static ssize_t by_peeking_at_a_message(void) {
    char control[64];
    struct iovec parts[] = {{got, 6}, {got + 6, HEADER_BYTES - 6}};
    struct msghdr message = {
        .msg_iov = parts, .msg_iovlen = 2, .msg_control = control, .msg_controllen = sizeof control};
    return recvmsg(reader, &message, MSG_PEEK | MSG_WAITALL);
}

static void set_timeout(int milliseconds) {
    struct timeval limit = {milliseconds / 1000, milliseconds % 1000 * 1000};
    REQUIRE(setsockopt(reader, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit) == 0);
}

SCENARIO(peek_at_a_whole_header) {
    connect_by_tcp();
    expect_header(by_peek);
    REQUIRE(by_read() == HEADER_BYTES);
    expect_header(by_peeking_at_a_message);
    REQUIRE(by_read() == HEADER_BYTES);
    set_timeout(50000), expect_header(by_peek);
}

static void set_low_mark(void) {
    REQUIRE(setsockopt(reader, SOL_SOCKET, SO_RCVLOWAT, &(int){HEADER_BYTES}, sizeof(int)) == 0);
}

static void read_to_low_mark(void) {
    set_low_mark();
    expect_header(by_read), expect_header(by_readv), expect_header(by_waiting_for_all);
}
SCENARIO(low_mark_of_tcp) { connect_by_tcp(), read_to_low_mark(); }
SCENARIO(low_mark_of_a_local_socket) { connect_locally(), read_to_low_mark(); }

static void *hang_up_late(void *unused) {
    collect_for_a_while();
    REQUIRE(shutdown(writer, SHUT_WR) == 0);
    return unused;
}

static void get_a_piece_only(void) {
    REQUIRE(write(writer, HEADER, PIECE) == PIECE);
    set_timeout(100);
    double start = seconds();
    REQUIRE(by_peek() == PIECE && seconds() > start + 0.09);
    set_low_mark(), start = seconds();
    REQUIRE(by_read() == PIECE && seconds() > start + 0.09);

    set_timeout(0);
    REQUIRE(write(writer, HEADER, PIECE) == PIECE);
    pthread_t thread = spawn(hang_up_late, NULL);
    REQUIRE(by_peek() == PIECE && by_read() == PIECE && by_read() == 0);
    join(thread);
}
SCENARIO(a_timeout_or_the_end_still_cuts_short) { connect_by_tcp(), alarm(60), amid_collections(get_a_piece_only); }

SCENARIO(minimum_of_a_terminal) {
    struct termios mode;
    writer = posix_openpt(O_RDWR | O_NOCTTY);
    NEEDS(writer >= 0 && unlockpt(writer) == 0, "pseudo-terminals");
    REQUIRE(tcgetattr(reader = open(ptsname(writer), O_RDWR | O_NOCTTY), &mode) == 0);
    cfmakeraw(&mode), mode.c_cc[VMIN] = HEADER_BYTES;
    for (int tenths = 0; tenths <= 250; tenths += 250) {
        mode.c_cc[VTIME] = tenths;
        REQUIRE(tcsetattr(reader, TCSANOW, &mode) == 0);
        expect_header(by_read);
    }
}

enum { PIPED_BYTES = 60 * PAGE };
static void *drain_slowly(void *unused) {
    static char part[PIPED_BYTES / 3];
    for (int i = 0; i < 3; i++) {
        collect_for_a_while();
        REQUIRE(recv(reader, part, sizeof part, MSG_WAITALL) == sizeof part && all_bytes(part, sizeof part, 'p'));
    }
    return unused;
}
static void splice_a_full_pipe(void) {
    int ends[2];
    REQUIRE(setsockopt(writer, SOL_SOCKET, SO_SNDBUF, &(int){PAGE}, sizeof(int)) == 0);
    REQUIRE(pipe(ends) == 0 && fcntl(ends[1], F_SETPIPE_SZ, PIPED_BYTES) > 0);
    REQUIRE(write(ends[1], filled(PIPED_BYTES, 'p'), PIPED_BYTES) == PIPED_BYTES);
    pthread_t thread = spawn(drain_slowly, NULL);
    REQUIRE(splice(ends[0], NULL, writer, NULL, 2 * PIPED_BYTES, 0) == PIPED_BYTES);
    join(thread);
}
SCENARIO(splice_empties_its_pipe) { connect_locally(), alarm(60), hold_on_stack(splice_a_full_pipe); }
