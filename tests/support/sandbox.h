/* What a daemon does to confine itself. Without root, a user namespace supplies the rights. */
#ifndef SANDBOX_H
#define SANDBOX_H
#include "scenario.h"
#include <linux/capability.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>

enum { NOBODY = 65534 };
static bool in_user_namespace;

/* Call this while the process has one thread. */
NOINLINE static void gain_rights(void) {
    if (geteuid() == 0) return;
    NEEDS(unshare(CLONE_NEWUSER) == 0, "root or user namespaces");
    in_user_namespace = true;
}

NOINLINE static void enter_empty_root(void) {
    REQUIRE(mkdir("empty", 0755) == 0);
    NEEDS(chroot("empty") == 0, "the right to chroot");
    REQUIRE(chdir("/") == 0);
}

/* A user namespace has no second user to become, so there this does what setuid would do to the
 * process: it loses its capabilities, and its files in /proc pass to root. */
NOINLINE static void drop_privileges(void) {
    if (geteuid() == 0 && !in_user_namespace && setgid(NOBODY) == 0 && setuid(NOBODY) == 0) return;
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[2] = {0};
    REQUIRE(syscall(SYS_capset, &header, none) == 0 && prctl(PR_SET_DUMPABLE, 0) == 0);
}

/* For this process and its children only. */
NOINLINE static void cover(const char *path, const char *with) {
    NEEDS(unshare(CLONE_NEWNS) == 0 || unshare(CLONE_NEWUSER | CLONE_NEWNS) == 0, "mount namespaces");
    NEEDS(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0, "the right to mount");
    REQUIRE(mount(with, path, NULL, MS_BIND, NULL) == 0);
}

NOINLINE static void hide_proc(void) {
    REQUIRE(mkdir("empty", 0755) == 0);
    cover("/proc", "empty");
}

#endif
