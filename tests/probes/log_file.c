/* Programs that look at their descriptors, or lose sight of the log, under CGC_STATS=log or stderr. */
#include "probe.h"
#include "sandbox.h"

static void require_no_extra_descriptor(void) {
    for (int descriptor = 3; descriptor < 2048; descriptor++) REQUIRE(fcntl(descriptor, F_GETFD) == -1);
}

static void leak_and_list(void) { require_no_extra_descriptor(), leak(32), require_no_extra_descriptor(); }

/* Whatever the test runner left open does not count. */
static void start_afresh(void) {
    if (!restarted()) closefrom(3), restart();
}

SCENARIO(lists_descriptors) { start_afresh(), leak_and_list(), beside_a_thread(leak_and_list); }

SCENARIO(keeps_its_user) {
    start_afresh();
    REQUIRE(setuid(getuid()) == 0);
    leak_and_list();
}

SCENARIO(closes_descriptors) {
    for (int round = 0; round < 4; round++) closefrom(3), leak(16);
}

SCENARIO(changes_root) { gain_rights(), enter_empty_root(), leak(32); }
SCENARIO(changes_user) { gain_rights(), drop_privileges(), leak(32); }

SCENARIO(rotates_the_log) {
    provoke();
    REQUIRE(rename("log", "log.1") == 0);
    leak(32);
}

static void close_stderr(void) { close(2); }
SCENARIO(closes_stderr_at_exit) { atexit(close_stderr), leak(32); }

SCENARIO(reuses_stderr) {
    REQUIRE(close(2) == 0 && open("data", O_WRONLY | O_CREAT, 0600) == 2);
    free(opaque((char *)filled(64, 1) + 16));
    leak(32);
}

SCENARIO(appends_stderr_to_a_file) {
    REQUIRE(freopen("messages", "a", stderr));
    free(opaque((char *)filled(64, 1) + 16));
}

/* Nobody reads standard error until the program is done. */
SCENARIO(warns_to_a_full_pipe) {
    int ends[2];
    REQUIRE(pipe2(ends, O_NONBLOCK) == 0);
    while (write(ends[1], "full", 4) > 0) continue;
    REQUIRE(fcntl(ends[1], F_SETFL, O_APPEND) == 0 && dup2(ends[1], 2) == 2);
    free(opaque((char *)filled(64, 1) + 16));
    leak(32);
}
