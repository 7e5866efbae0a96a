/* Programs that were linked long ago, against versions of functions that behave otherwise today. */
#include "scenario.h"
#include <spawn.h>

/* The first timers are named by an `int`, where today's are named by a pointer. */
int old_timer_create(clockid_t, struct sigevent *, int *), old_timer_delete(int),
    old_timer_settime(int, int, const struct itimerspec *, struct itimerspec *),
    old_timer_gettime(int, struct itimerspec *), old_timer_getoverrun(int);
__typeof__(posix_spawn) old_posix_spawn, old_posix_spawnp;
__asm__(".irp name, timer_create, timer_delete, timer_settime, timer_gettime, timer_getoverrun, "
        "posix_spawn, posix_spawnp\n"
        ".symver old_\\name, \\name@GLIBC_2.2.5\n.endr");

static int old_timers[VICTIMS + 1] = {[VICTIMS] = -1};

NOINLINE static void make_old_timers(void) {
    /* Since 2.34, glibc's table of old timers takes the kernel's timer 0 for a free slot. */
    REQUIRE(timer_create(CLOCK_MONOTONIC, NULL, &(timer_t){0}) == 0);
    EACH(i) {
        struct sigevent event = {.sigev_signo = SIGRTMIN, .sigev_value.sival_ptr = victim(0)};
        REQUIRE(old_timer_create(CLOCK_MONOTONIC, &event, &old_timers[i]) == 0);
    }
    REQUIRE(old_timers[VICTIMS] == -1);
}

SCENARIO(values_of_old_timers) {
    sigset_t signals = block_signal(SIGRTMIN);
    make_old_timers(), leak_all();
    EACH(i) {
        siginfo_t info;
        REQUIRE(old_timer_settime(old_timers[i], 0, &(struct itimerspec){.it_value = {0, 1}}, NULL) == 0);
        REQUIRE(sigwaitinfo(&signals, &info) == SIGRTMIN && intact(info.si_value.sival_ptr, 0));
        REQUIRE(old_timer_getoverrun(old_timers[i]) == 0 && old_timer_delete(old_timers[i]) == 0);
    }
}

SCENARIO(old_and_new_timers) {
    struct sigevent event = {.sigev_notify = SIGEV_NONE};
    struct itimerspec left;
    timer_t recent;
    int old;
    REQUIRE(old_timer_create(CLOCK_MONOTONIC, &event, &old) == 0);
    REQUIRE(timer_create(CLOCK_MONOTONIC, &event, &recent) == 0);
    REQUIRE(old_timer_settime(old, 0, &(struct itimerspec){.it_value = {10000, 0}}, NULL) == 0);
    REQUIRE(timer_settime(recent, 0, &(struct itimerspec){.it_value = {30000, 0}}, NULL) == 0);
    hold_on_stack(leak_all);
    REQUIRE(old_timer_gettime(old, &left) == 0 && left.it_value.tv_sec / 5000 == 1);
    REQUIRE(timer_gettime(recent, &left) == 0 && left.it_value.tv_sec / 5000 == 5);
    REQUIRE(old_timer_delete(old) == 0 && timer_delete(recent) == 0);
}

static bool runs_script(__typeof__(posix_spawn) *start) {
    pid_t child;
    int status;
    if (start(&child, "./script", NULL, NULL, (char *[]){"script", NULL}, (char *[]){NULL}) != 0) return false;
    REQUIRE(waitpid(child, &status, 0) == child);
    return WIFEXITED(status) && WEXITSTATUS(status) == 42;
}

/* Only the first versions give a file without `#!` to the shell. */
SCENARIO(spawning_a_bare_script) {
    int script = open("script", O_WRONLY | O_CREAT | O_TRUNC, 0700);
    REQUIRE(write(script, "exit 42\n", 8) == 8 && close(script) == 0);
    REQUIRE(runs_script(old_posix_spawn) && runs_script(old_posix_spawnp));
    REQUIRE(!runs_script(posix_spawn) && !runs_script(posix_spawnp));
    hold_on_stack(leak_all);
}
