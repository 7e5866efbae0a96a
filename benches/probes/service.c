/* A service that grows in four ways and also has a full cache, for comparing leak finders.
 * `service REQUESTS` prints the MiB that each of those functions has left behind. */
#include <pthread.h>
#include <semaphore.h>
#include <sys/mman.h>

#include "bench.h"

#define FRAME __attribute__((noinline))

enum { FIELDS = 12, BUCKETS = 4096, CACHED = 8192, ENTRY_BYTES = 1024, CHUNK_BYTES = 1 << 16, PAGE_BYTES = 4096 };

struct session {
    struct session *next;
    char user[248];
};

struct session **sessions;
char *cache[CACHED];
char *volatile last_reply;
static size_t lost_bytes, session_bytes, mapped_bytes, stack_bytes;

static FRAME void lose_reply(long request) {
    last_reply = calloc(1, 512);
    sprintf(last_reply, "request %ld failed", request);
    lost_bytes += 512;
}

static FRAME void table_new(void) { sessions = calloc(BUCKETS, sizeof *sessions); }

static FRAME void open_session(long request) {
    struct session *session = calloc(1, sizeof *session), **bucket = &sessions[request / 2 % BUCKETS];
    session->next = *bucket;
    *bucket = session;
    session_bytes += sizeof *session;
}

static FRAME void fill_cache(long request) {
    char **entry = &cache[request % CACHED];
    free(*entry);
    *entry = calloc(1, ENTRY_BYTES);
}

static FRAME void extend_arena(void) {
    char *chunk = mmap(NULL, CHUNK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(chunk != MAP_FAILED, "cannot map");
    memset(chunk, 1, CHUNK_BYTES);
    mapped_bytes += CHUNK_BYTES;
}

/* An ended thread keeps its thread-local variables, and the top of its stack. */
static void *audit(void *done) {
    static __thread char room[CHUNK_BYTES - 2 * PAGE_BYTES];
    explicit_bzero(room, sizeof room);
    sem_post(done);
    return NULL;
}

static FRAME void start_audit(void) {
    static sem_t done;
    pthread_t thread;
    require(pthread_create(&thread, NULL, audit, &done) == 0, "cannot start a thread");
    sem_wait(&done);
    stack_bytes += CHUNK_BYTES;
}

static FRAME size_t parse(long request) {
    char *fields[FIELDS], text[64];
    size_t length = 0;
    for (int i = 0; i < FIELDS; i++) {
        snprintf(text, sizeof text, "field%d=%ld", i, request * (i + 1));
        fields[i] = strdup(text);
    }
    for (int i = 0; i < FIELDS; i++) {
        length += strlen(fields[i]);
        free(fields[i]);
    }
    return length;
}

int main(int argc, char **argv) {
    require(argc == 2, "usage: service REQUESTS");
    table_new();
    for (long request = 0, requests = atol(argv[1]); request < requests; request++) {
        require(parse(request) > 0, "an empty request");
        fill_cache(request);
        if (request % 2 == 0) open_session(request);
        if (request % 8 == 0) lose_reply(request);
        if (request % 1024 == 0) extend_arena();
        if (request % 2048 == 0) start_audit();
    }
    const double mib = 1 << 20;
    printf("lose_reply %f\nopen_session %f\nextend_arena %f\nstart_audit %f\nfill_cache 0\n", lost_bytes / mib,
           session_bytes / mib, mapped_bytes / mib, stack_bytes / mib);
}
