/* Every way to start a process, while other threads collect. */
#include "registers.h"
#include <spawn.h>

enum { CHILDREN = 40 };
static char *const shell[] = {"sh", "-c", "exit 0", NULL};

NOINLINE static pid_t vfork_shell(void) {
    pid_t child = vfork();
    if (child == 0) {
        /* Long enough for a collection to find the parent suspended. */
        nanosleep(&(struct timespec){0, 3000000}, NULL);
        execv("/bin/sh", shell);
        _exit(127);
    }
    return child;
}
static void vfork_many(void) {
    for (int i = 0; i < CHILDREN; i++) reap(vfork_shell());
}
SCENARIO(by_vfork) { amid_collections(vfork_many); }

static void spawn_many(void) {
    for (int i = 0; i < CHILDREN; i++) {
        pid_t child;
        posix_spawn_file_actions_t actions;
        posix_spawn_file_actions_init(&actions);
        posix_spawn_file_actions_addopen(&actions, 1, "/dev/null", O_WRONLY, 0);
        REQUIRE(posix_spawn(&child, "/bin/sh", &actions, NULL, shell, environ) == 0);
        reap(child);
    }
}
SCENARIO(by_posix_spawn) { amid_collections(spawn_many); }

static void run_commands(void) {
    for (int i = 0; i < CHILDREN / 2; i++) {
        char line[16];
        FILE *output = popen("echo hello", "r");
        REQUIRE(output && fgets(line, sizeof line, output) && strcmp(line, "hello\n") == 0);
        REQUIRE(pclose(output) == 0 && system("exit 3") == 3 << 8);
    }
}
SCENARIO(by_system_and_popen) { amid_collections(run_commands); }

static void leak_some(void) { leak(16); }
static void hold_and_leak(void) { hold_on_stack(leak_some); }
static void fork_many(void) {
    for (int i = 0; i < CHILDREN / 4; i++) in_child(hold_and_leak);
}
SCENARIO(by_fork) { amid_collections(fork_many); }

static void allocate_in_handler(void) { free(filled(100, 0)), free(filled(MIB, 0)), leak(4); }
SCENARIO(fork_handlers_allocate) {
    pthread_atfork(allocate_in_handler, allocate_in_handler, allocate_in_handler);
    amid_collections(fork_many);
}

/* The child's only thread is not the main one, and what main's frames point to is still in use. */
static char *volatile *on_main_stack;
static void leak_in_child(void) { hold_on_stack(leak_all), verify(on_main_stack); }
static void *fork_here(void *unused) { return in_child(leak_in_child), unused; }
SCENARIO(fork_from_another_thread) {
    char *volatile held[VICTIMS];
    fill(on_main_stack = held);
    join(spawn(fork_here, NULL));
    on_main_stack = NULL;
}

static void *holder(void *unused) { return hold_in_registers(), unused; }
static void collect_with_a_new_thread(void) {
    prepare_victims();
    pthread_t thread = spawn(holder, NULL);
    while_held(GENERAL_REGISTERS, leak_all);
    join(thread);
}
static void fork_once(void) { in_child(collect_with_a_new_thread); }
SCENARIO(child_starts_threads) { provoke(), amid_collections(fork_once); }

/* No fork handler runs, so the child must notice by itself that it is a new process. */
static void keep_in_a_new_mapping(void) {
    char *volatile *pool = map_anonymous(MIB, MAP_PRIVATE);
    fill(pool), leak_all(), verify(pool);
}
SCENARIO(by_raw_fork) {
    provoke();
    pid_t child = syscall(SYS_fork);
    if (child == 0) keep_in_a_new_mapping(), _exit(0);
    reap(child);
}

SCENARIO(grandchild) {
    provoke();
    pid_t child = fork();
    if (child == 0) setsid(), provoke(), in_child(keep_in_a_new_mapping), _exit(0);
    reap(child);
}

/* A request to stop that is pending during exec must not kill the new program. */
static void exec_shell(void) {
    usleep(2000 + getpid() % 7 * 300);
    execve("/bin/sh", shell, (char *[]){NULL});
    REQUIRE(!"exec");
}
static void *collect_without_rest(void *unused) {
    for (int round = 0; round < 200; round++) provoke();
    return unused;
}
static void exec_amid_collections(void) { provoke(), spawn(collect_without_rest, NULL), exec_shell(); }
SCENARIO(exec_during_a_collection) {
    for (int i = 0; i < CHILDREN; i++) in_child(exec_amid_collections);
}

static void exit_amid_collections(void) {
    provoke(), spawn(collect_without_rest, NULL);
    usleep(getpid() % 7 * 300);
    exit(0);
}
SCENARIO(exit_during_a_collection) {
    for (int i = 0; i < CHILDREN; i++) in_child(exit_amid_collections);
}

/* As job control does. */
SCENARIO(stopped_and_continued) {
    pid_t child = fork();
    if (child == 0) collect_with_a_new_thread(), _exit(0);
    for (int i = 0; i < 20; i++) kill(child, SIGSTOP), usleep(2000), kill(child, SIGCONT), usleep(2000);
    reap(child);
}
