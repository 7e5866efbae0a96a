/* What is peculiar to marking in a forked snapshot. See tests/suites/snapshot.rs. */
#include "marking.h"
#include "sandbox.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>

static bool has_hidden_child(void) {
    return waitid(P_ALL, 0, &(siginfo_t){0}, WEXITED | WNOHANG | WNOWAIT | __WALL) == 0;
}

/* The snapshot's process while it runs, or zero. */
static pid_t find_child(void) {
    char text[128];
    read_text("/proc/loadavg", text, sizeof text);
    for (pid_t id = atoi(strrchr(text, ' ')), left = 5000; id > 0 && left > 0; id--, left--) {
        siginfo_t ended = {0};
        if (waitid(P_PID, id, &ended, WEXITED | WNOHANG | WNOWAIT | __WALL) == 0) return ended.si_pid ? 0 : id;
    }
    return 0;
}

/* Gives the child enough to do that the program can act meanwhile. */
static void grow_long_list(void) {
    static void *volatile list;
    cgc_pause();
    for (int i = 0; i < 250000; i++) {
        void **node = malloc(24);
        *node = list, list = node;
    }
    cgc_resume();
}

/* Begins cycles, each after `prepare`, until `action` has been done from start to end beside a child. */
static void beside_child(void (*prepare)(void), void (*action)(pid_t)) {
    for (int tries = 0;; tries++) {
        REQUIRE(tries < 50);
        end_cycles(), prepare(), scrub_registers(), leak_until_marked();
        pid_t child = find_child();
        if (child && (action(child), find_child() == child)) return;
    }
}

static void nothing(void) {}
static pid_t catch_child(void) {
    grow_long_list();
    for (int tries = 0; tries < 50; tries++) {
        begin_cycle();
        pid_t child = find_child();
        if (child) return child;
    }
    REQUIRE(!"a child");
}

static char *volatile *place;
static char *volatile moved[VICTIMS];
static void fill_place(void) {
    EACH(i) moved[i] = NULL;
    fill(place);
}
static void empty_place(pid_t child) {
    (void)child;
    EACH(i) moved[i] = place[i], place[i] = NULL;
}

/* The child must not go by what it finds there. The advice is given past the wrappers. */
static void move_out_of(int sharing, int advice) {
    place = map_anonymous(MIB, sharing);
    NEEDS(inline_call(SYS_madvise, (long)place, MIB, advice, 0) == 0, "that advice");
    grow_long_list(), fill(place), finish_cycles(2), verify(place);
    beside_child(fill_place, empty_place), finish_cycles(1), verify(moved);
}
SCENARIO(out_of_a_shared_mapping) { move_out_of(MAP_SHARED, MADV_NORMAL); }
SCENARIO(out_of_a_mapping_that_is_not_forked) { move_out_of(MAP_PRIVATE, MADV_DONTFORK); }
SCENARIO(out_of_a_mapping_that_is_wiped) { move_out_of(MAP_PRIVATE, MADV_WIPEONFORK); }

SCENARIO(block_that_is_not_forked) {
    place = aligned_alloc(PAGE, MIB);
    REQUIRE(madvise((void *)place, MIB, MADV_DONTFORK) == 0);
    fill(place), finish_cycles(3), verify(place);
}

static volatile uintptr_t hidden[VICTIMS];
NOINLINE static void hide_victims(void) {
    EACH(i) moved[i] = NULL, hidden[i] = hide(filled(VICTIM_SIZE, 'h'));
}
static void free_hidden_and_allocate(pid_t child) {
    (void)child;
    EACH(i) free(reveal(hidden[i]));
    fill(moved);
}

/* The child finds them unreachable, and their slots are in use again by the time that it says so. */
SCENARIO(hidden_blocks_are_freed_meanwhile) {
    grow_long_list(), beside_child(hide_victims, free_hidden_and_allocate), finish_cycles(1), verify(moved);
    EACH(i) free(moved[i]);
    leak(48);
}

static void store_in_hidden(pid_t child) {
    (void)child;
    EACH(i) *(char **)reveal(hidden[i]) = victim(i);
}
SCENARIO(hidden_blocks_gain_pointers_meanwhile) {
    grow_long_list(), beside_child(hide_victims, store_in_hidden), leak(96);
    EACH(i) REQUIRE(intact(*(char **)reveal(hidden[i]), i));
}

static atomic_int noticed;
static void notice(void) { bump(&noticed); }
static void notice_signal(int number) { (void)number, notice(); }

static void look_at(pid_t child) {
    char path[64], text[16] = "";
    REQUIRE(waitpid(-1, NULL, WNOHANG) == -1 && errno == ECHILD);
    /* The child may have ended, or hide its files. */
    snprintf(path, sizeof path, "/proc/%d/fd/100", child);
    REQUIRE(access(path, F_OK) != 0);
    snprintf(path, sizeof path, "/proc/%d/oom_score_adj", child);
    while (find_child() == child && atoi(text) != 1000) {
        int file = open(path, O_RDONLY);
        (void)!read(file, text, sizeof text - 1), close(file);
    }
}
SCENARIO(child_goes_unnoticed) {
    REQUIRE(dup2(1, 100) == 100 && pthread_atfork(notice, notice, notice) == 0);
    on_signal(SIGCHLD, notice_signal, 0);
    grow_long_list(), fill(moved), beside_child(nothing, look_at), finish_cycles(2), verify(moved);
    end_cycles();
    REQUIRE(!noticed && !has_hidden_child());
}

/* A child that is already done takes no harm, so this is tried a few times. */
static void lose_child(int signal, bool reaps) {
    fill(moved);
    for (int tries = 0; tries < 3; tries++) {
        pid_t child = catch_child();
        kill(child, signal);
        if (reaps) waitpid(child, NULL, __WALL);
        finish_cycles(1);
    }
    end_cycles(), verify(moved);
    REQUIRE(!has_hidden_child());
}
SCENARIO(child_is_killed) { lose_child(SIGKILL, false); }
SCENARIO(child_is_killed_and_reaped) { lose_child(SIGKILL, true); }
SCENARIO(child_is_stopped) { lose_child(SIGSTOP, false); }

SCENARIO(no_child_outlives_exec) {
    sigset_t pending;
    block_signal(SIGCHLD);
    if (!restarted()) {
        setenv("TEST_RESTARTED", "1", 1), catch_child();
        execl(arguments[0], arguments[0], arguments[1], NULL);
    }
    REQUIRE(!has_hidden_child() && sigpending(&pending) == 0 && sigisemptyset(&pending));
    amid_cycle(nothing);
}

static void exit_beside_child(void) { catch_child(), exit(0); }
SCENARIO(no_child_outlives_exit) {
    REQUIRE(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    in_child(exit_beside_child);
    REQUIRE(!has_hidden_child());
    amid_cycle(nothing);
}

/* The first process of a namespace takes it along as it ends. */
static void be_first(void) { REQUIRE(getpid() == 1); }
static void enter_new_ids(void) { NEEDS(unshare(CLONE_NEWPID) == 0, "namespaces of process ids"); }
SCENARIO(new_namespace_is_left_empty) { gain_rights(), amid_cycle(enter_new_ids), in_child(be_first); }

static void allow_only_threads(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args)),
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, CLONE_THREAD, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    NEEDS(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(rules), rules}) == 0, "seccomp");
    REQUIRE(!has_hidden_child());
}
SCENARIO(filter_kills_for_a_fork) { amid_cycle(allow_only_threads); }
