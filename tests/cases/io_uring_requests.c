/* As MariaDB does, a program keeps an io_uring open for life. The only pointers to its waiting requests are in
 * the kernel: the ring is so small that later entries have overwritten theirs. */
#include "ring.h"
#include <sys/socket.h>

enum { REQUEST_SIZE = 8192, REQUESTS = LEAK_MIB * MIB / REQUEST_SIZE };

static int wake[2];

SCENARIO(finished_requests_leak) {
    REQUIRE(pipe(wake) == 0);
    open_ring(64, 0);
    for (int i = 0; i < REQUESTS; i++)
        if (i % (REQUESTS / VICTIMS) == 0) {
            SUBMIT(POLL_ADD, .fd = wake[0], .poll_events = POLLIN, .user_data = WORD(filled(REQUEST_SIZE, 'w')));
        } else {
            SUBMIT(NOP, .user_data = WORD(filled(REQUEST_SIZE, 'n')));
            REQUIRE(*data_of(complete()) == 'n');
        }
    REQUIRE(write(wake[1], "!", 1) == 1);
    EACH(i) REQUIRE(all_bytes(data_of(complete()), REQUEST_SIZE, 'w'));
}

enum { SUBMITTERS = 4 };
static sem_t room;

static void *submit_reads(void *file) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    for (int i = 0; i < REQUESTS / SUBMITTERS; i++) {
        await(&room);
        char *request = filled(REQUEST_SIZE, 'r');
        pthread_mutex_lock(&lock);
        SUBMIT(READ, .flags = i % 8 ? 0 : IOSQE_ASYNC, .fd = *(int *)file, .addr = WORD(request), .len = 64,
               .user_data = WORD(request));
        pthread_mutex_unlock(&lock);
    }
    /* The kernel cancels the requests of a thread that ends. */
    return wait_until_finished(), NULL;
}

/* IOSQE_ASYNC brings the kernel's own workers, which are threads that no signal stops. */
SCENARIO(threads_share_a_ring) {
    int file = open("/dev/zero", O_RDONLY);
    pthread_t threads[SUBMITTERS];
    open_ring(16, 0), sem_init(&room, 0, 32);
    for (int i = 0; i < SUBMITTERS; i++) threads[i] = spawn(submit_reads, &file);
    for (int i = 0; i < REQUESTS; i++) {
        struct completion done = complete();
        REQUIRE(done.res == 64 && all_bytes(data_of(done), 64, 0) &&
                all_bytes(data_of(done) + 64, REQUEST_SIZE - 64, 'r'));
        sem_post(&room);
    }
    finished = 1;
    for (int i = 0; i < SUBMITTERS; i++) join(threads[i]);
}

static void *send_requests(void *unused) {
    for (int i = 0; i < REQUESTS; i++)
        REQUIRE(write(wake[1], &(void *){filled(REQUEST_SIZE, 's')}, sizeof(void *)) == sizeof(void *));
    return unused;
}

/* The kernel's workers go on emptying the channel while the program is stopped. */
static void receive_requests(void) {
    static char *received[32];
    open_ring(COUNT(received), 0);
    pthread_t sender = spawn(send_requests, NULL);
    for (size_t i = 0; i < REQUESTS + COUNT(received); i++) {
        size_t slot = i < COUNT(received) ? i : complete().user_data;
        REQUIRE(i < COUNT(received) || all_bytes(received[slot], REQUEST_SIZE, 's'));
        if (i < REQUESTS)
            SUBMIT(READ, .flags = IOSQE_ASYNC, .fd = wake[0], .addr = WORD(&received[slot]), .len = sizeof(void *),
                   .user_data = slot);
    }
    join(sender);
}

SCENARIO(pointers_from_a_pipe) {
    REQUIRE(pipe(wake) == 0 && fcntl(wake[0], F_SETPIPE_SZ, PAGE) == PAGE);
    receive_requests();
}

SCENARIO(pointers_from_a_socket) {
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, wake) == 0);
    receive_requests();
}

/* The child goes on with the ring that its parent has set up. */
SCENARIO(a_daemon_keeps_the_ring) {
    open_ring(4, 0);
    SUBMIT(NOP), complete();
    pid_t child = fork();
    if (child) return reap(child), close_ring(), leak_all();
    REQUIRE(pipe(wake) == 0);
    EACH(i) SUBMIT(POLL_ADD, .fd = wake[0], .poll_events = POLLIN, .user_data = WORD(victim(0)));
    leak_all();
    REQUIRE(write(wake[1], "!", 1) == 1);
    EACH(i) REQUIRE(intact(data_of(complete()), 0));
}
