/* Runs the program in its third argument: in the way that the first names, and without the
 * variable that the second names. Or goes into the background first, or breaks down. */
#include "shared.h"
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>

static void launch(const char *how, char **words) {
    char *path = words[0];
    pid_t child;
    if (!strcmp(how, "execv")) execv(path, words);
    if (!strcmp(how, "execve")) execve(path, words, environ);
    if (!strcmp(how, "execvp")) execvp(path, words);
    if (!strcmp(how, "execvpe")) execvpe(path, words, environ);
    if (!strcmp(how, "execl")) execl(path, path, "1", "2", "3", "4", "5", "6", NULL);
    if (!strcmp(how, "execlp")) execlp(path, path, NULL);
    if (!strcmp(how, "execle")) execle(path, path, "1", "2", "3", "4", "5", NULL, environ);
    if (!strcmp(how, "fexecve")) fexecve(open(path, O_RDONLY), words, environ);
    if (!strcmp(how, "fork") && fork() == 0) execv(path, words), _exit(1);
    if (!strcmp(how, "vfork") && vfork() == 0) execv(path, words), _exit(1);
    if (!strcmp(how, "posix_spawn")) posix_spawn(&child, path, NULL, NULL, words, environ);
    if (!strcmp(how, "posix_spawnp")) posix_spawnp(&child, path, NULL, NULL, words, environ);
    if (!strcmp(how, "system")) REQUIRE(system(path) != -1);
    if (!strcmp(how, "popen")) pclose(popen(path, "w"));
    wait(NULL);
}

static void install_filter(unsigned forbidden) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, forbidden, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, steps}) == 0);
}

static volatile int is_deaf, is_done;

static void *refuse_to_stop(void *unused) {
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &(uint64_t){UINT64_MAX}, NULL, sizeof(uint64_t));
    for (is_deaf = 1; !is_done;) usleep(1000);
    return unused;
}

/* Only the markings before and after the work can see. */
static void work_unseen(void) {
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, refuse_to_stop, NULL) == 0);
    while (!is_deaf) usleep(1000);
    for (int round = 0; round < 10000; round++) {
        void *volatile block = malloc(1000);
        free(block);
    }
    is_done = 1;
    REQUIRE(pthread_join(thread, NULL) == 0);
}

int main(int count, char **arguments) {
    const char *how = count > 1 ? arguments[1] : "";
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    void *volatile block = malloc(1);
    free(block);
    if (!strcmp(how, "segv")) raise(SIGSEGV);
    if (!strcmp(how, "abort")) abort();
    if (!strcmp(how, "kill")) raise(SIGKILL);
    if (!strcmp(how, "exit_group")) syscall(SYS_exit_group, 0);
    if (!strcmp(how, "term")) raise(SIGTERM);
    if (!strcmp(how, "filter")) install_filter(SYS_openat);
    if (!strcmp(how, "mild_filter")) install_filter(SYS_reboot);
    if (!strcmp(how, "blind")) work_unseen();
    if (!strcmp(how, "stubborn")) signal(SIGTERM, SIG_IGN);
    if (!strcmp(how, "idle") || !strcmp(how, "stubborn")) printf("%d\n", getpid()), fflush(stdout), sleep(60);
    if (count < 4) return 0;

    unsetenv(arguments[2]);
    if (!strcmp(how, "work")) {
        while (clock() < CLOCKS_PER_SEC / 2) continue;
        how = "fork";
    }
    if (!strcmp(how, "daemon")) REQUIRE(daemon(1, 1) == 0);
    if (!strcmp(how, "double_fork") && (fork() || (setsid(), fork()))) return 0;
    if (!strcmp(how, "daemon") || !strcmp(how, "double_fork")) usleep(100000), how = "execv";
    launch(how, arguments + 3);
    return 0;
}
