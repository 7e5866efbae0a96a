/* Hides blocks, leaks beside them, uses one as its first argument says, and never frees it.
 * Further arguments: the size of the hidden blocks, and the MiB to leak. */
#include "shared.h"
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/wait.h>

/* Only the first, second, fourth and so on are watched for reads. */
enum { BLOCKS = 8, WATCHED = 3, UNWATCHED = 5 };
static volatile uintptr_t hidden[BLOCKS];

static FRAME char *filled(size_t size) {
    char *block = memset(malloc(size), 'x', size);
    USE(block);
    return block;
}

static FRAME void hide(size_t size, long rounds) {
    for (volatile long i = 0; i < rounds; i++) hidden[i % BLOCKS] = ~(uintptr_t)filled(size);
}

static FRAME void leak(long mebibytes) {
    wipe_stack();
    for (long i = 0; i < mebibytes * 1024; i++) USE(memset(malloc(1024), 0x55, 1024));
}

static char *block(int index) { return (char *)~hidden[index]; }

int main(int count, char **arguments) {
    const char *how = arguments[1];
    size_t size = count > 2 ? atol(arguments[2]) : 100;
    long mebibytes = count > 3 ? atol(arguments[3]) : 2;
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    /* In bulk, the hidden blocks are the last of 64 MiB from one place. */
    hide(size, strcmp(how, "bulk") ? BLOCKS : (64 << 20) / (long)size);
    leak(mebibytes);

    if (!strcmp(how, "write") || !strcmp(how, "bulk")) REQUIRE(block(UNWATCHED)[size - 1]++ == 'x');
    if (!strcmp(how, "read")) REQUIRE(block(WATCHED)[1] == 'x');
    if (!strcmp(how, "kernel_read")) REQUIRE(write(ends[1], block(WATCHED), 8) == 8);
    if (!strcmp(how, "kernel_write")) REQUIRE(write(ends[1], "y", 1) == 1 && read(ends[0], block(UNWATCHED), 1) == 1);
    if (!strcmp(how, "write_in_child") || !strcmp(how, "fork")) {
        if (fork() == 0) {
            if (*how == 'w') block(UNWATCHED)[0]++;
            _exit(0);
        }
        wait(NULL);
    }
    if (!strcmp(how, "write_and_go_on")) {
        block(WATCHED)[0] = 'y';
        leak(mebibytes);
        REQUIRE(block(WATCHED)[0] == 'y' && block(WATCHED)[size - 1] == 'x');
    }
    if (!strcmp(how, "write_and_crash")) block(UNWATCHED)[0]++, abort();
    /* Where it is allowed, this touches every page. */
    if (!strcmp(how, "lock") && mlockall(MCL_CURRENT) == 0) munlockall();
    puts("intact");
    return 0;
}
