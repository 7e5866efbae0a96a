/* `troubles WAY...` serves rounds of requests, with the troubles that a verdict could get wrong. */
#include "shared.h"
#include <dirent.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>

enum { ROUNDS = 512, REQUESTS = 4000, SHARE = 128 << 10, BUFFERS = ROUNDS * SHARE };

static char **ways;
void *kept;

static bool has(const char *way) {
    for (char **named = ways; *named; named++)
        if (!strcmp(*named, way)) return true;
    return false;
}

static FRAME void serve(void) {
    for (int i = 0; i < REQUESTS; i++) {
        void *request = malloc(8 + i % 24);
        USE(request);
        free(request);
    }
}

static FRAME void lose(size_t bytes, size_t size) {
    for (size_t i = 0; i < bytes / size; i++) {
        void *block = malloc(size);
        memset(block, 1, size);
        USE(block);
    }
}

static FRAME void keep(void) {
    void **block = memset(malloc(SHARE), 1, SHARE);
    *block = kept, kept = block;
}

static char *map(size_t size, int sharing) {
    char *pages = mmap(NULL, size, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    REQUIRE(pages != MAP_FAILED);
    return pages;
}

static FRAME char *refill_pool(int sharing) { return memset(map(SHARE, sharing), 1, SHARE); }

/* As Go's runtime does, past glibc. */
static FRAME void map_inline(void) {
    register long flags __asm__("r10") = MAP_PRIVATE | MAP_ANONYMOUS, file __asm__("r8") = -1, offset __asm__("r9") = 0;
    long result = 9;
    __asm__ volatile("syscall"
                     : "+a"(result)
                     : "D"(0L), "S"((long)SHARE), "d"(3L), "r"(flags), "r"(file), "r"(offset)
                     : "rcx", "r11", "memory");
    memset((void *)result, 1, SHARE);
}

static int leave(__attribute__((unused)) void *nothing) { return 0; }

/* No collection is safe once another process has shared the memory. */
static void blind_the_collector(void) {
    REQUIRE(clone(leave, map(SHARE, MAP_PRIVATE) + SHARE, CLONE_VM | SIGCHLD, NULL) > 0);
    wait(NULL);
}

int main(__attribute__((unused)) int argc, char **argv) {
    ways = argv + 1;
    REQUIRE(setrlimit(RLIMIT_NOFILE, &(struct rlimit){has("few") ? 128 : 1024, 1024}) == 0);
    if (has("blind-at-once")) serve(), blind_the_collector();
    char *buffers = has("buffers") ? map(BUFFERS, MAP_SHARED) : NULL, *pool[ROUNDS];
    if (buffers && fork()) return wait(NULL) < 0;
    for (int round = 0; round < ROUNDS; round++) {
        serve();
        if (has("blind") && round == ROUNDS / 16) blind_the_collector();
        if (has("lose")) lose(SHARE, 256);
        if (has("tiny")) lose(SHARE / 16, 1);
        if (has("trickle")) lose(SHARE / 32, 256);
        if (has("keep")) keep();
        if (has("pool")) pool[round] = refill_pool(MAP_PRIVATE);
        if (has("shared-pool")) refill_pool(MAP_SHARED);
        if (has("inline")) map_inline();
        if (has("directories")) USE(opendir("."));
        if (has("files")) USE(fopen("/dev/null", "r"));
        if (buffers) memset(buffers + round * SHARE, 1, SHARE);
    }
    for (int round = 0; has("tidy") && round < ROUNDS; round++) munmap(pool[round], SHARE);
    if (has("stay")) puts("ready"), fflush(stdout), getchar();
    wipe_stack();
}
