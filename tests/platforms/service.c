/* A service that leaks 96 MiB beside 24 MiB of live data, and holds blocks in shared memory. With
 * an argument it first runs itself with no environment but LD_PRELOAD. */
#include "case.h"

int main(int argc, char **argv) {
    if (argc > 1) {
        char preload[4096];
        snprintf(preload, sizeof preload, "LD_PRELOAD=%s", getenv("LD_PRELOAD"));
        pid_t child = fork();
        if (child == 0) execle(argv[0], argv[0], NULL, (char *[]){preload, NULL}), _exit(127);
        int status;
        REQUIRE(waitpid(child, &status, 0) == child && status == 0);
    }
    enum { LIVE = 24 << 20 };
    char *volatile live = memset(malloc(LIVE), 1, LIVE);
    char *volatile *shared = map_anonymous(1 << 20, MAP_SHARED);
    EACH(i) shared[i] = victim(i);
    leak(96);
    EACH(i) REQUIRE(intact(shared[i], i) && live[i * (LIVE / VICTIMS)] == 1);
}
