/* Mapped files that live in memory. Their paths tell nothing, and reading a hole in one fills it. */
#include "sandbox.h"
#include <sched.h>
#include <sys/mount.h>
#include <sys/stat.h>

static char *volatile *slots;
static int file;

static void *map_whole(size_t size, int flags) {
    REQUIRE(file >= 0 && ftruncate(file, size) == 0);
    void *area = mmap(NULL, size, PROT_READ | PROT_WRITE, flags, file, 0);
    REQUIRE(area != MAP_FAILED);
    return area;
}

/* tmpfs stands in for a mount such as /dev/hugepages1G. */
SCENARIO(below_dev) {
    gain_rights();
    NEEDS(unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0, "a mount namespace");
    REQUIRE(mount("none", "/dev", "tmpfs", 0, NULL) == 0 && mkdir("/dev/hugepages1G", 0700) == 0);
    file = open("/dev/hugepages1G/rings", O_CREAT | O_RDWR, 0600);
    fill(slots = map_whole(PAGE, MAP_SHARED)), leak_all(), verify(slots);
}

/* The kernel lends these pages to no call that copies between processes. */
SCENARIO(secret) {
    NEEDS((file = syscall(447, 0l)) >= 0, "memfd_secret");
    fill(slots = map_whole(PAGE, MAP_SHARED)), leak_all(), verify(slots);
}

static void fill_sparse_file(size_t size, int flags) {
    NEEDS((file = open("/dev/shm", O_TMPFILE | O_RDWR, 0600)) >= 0, "/dev/shm");
    fill(slots = (char **)((char *)map_whole(size, flags) + size / 2));
}

static void leak_and_stay_sparse(void) {
    struct stat status;
    leak_all(), verify(slots);
    REQUIRE(fstat(file, &status) == 0 && (size_t)status.st_blocks * 512 <= 2 * MIB);
}

/* From then on `mincore` calls every page of the file resident. */
static void as_nobody(void) {
    NEEDS(syscall(SYS_move_pages, 0l, 0l, NULL, NULL, NULL, 0l) == 0, "move_pages");
    drop_privileges(), leak_and_stay_sparse();
}

SCENARIO(sparse_after_setuid) { fill_sparse_file(512 * MIB, MAP_SHARED), as_nobody(); }
SCENARIO(small_and_sparse_after_setuid) { fill_sparse_file(8 * MIB, MAP_SHARED), as_nobody(); }
SCENARIO(private_and_sparse_after_setuid) { fill_sparse_file(512 * MIB, MAP_PRIVATE), as_nobody(); }

/* A requested collection would have the child take the inherited heap for its own. */
static void as_nobody_and_on_request(void) {
    NEEDS(syscall(SYS_move_pages, 0l, 0l, NULL, NULL, NULL, 0l) == 0, "move_pages");
    drop_privileges(), provoke(), leak_and_stay_sparse();
}
SCENARIO(sparse_in_a_worker_after_setuid) {
    NEEDS(getuid() == 0, "root");
    fill_sparse_file(512 * MIB, MAP_SHARED), in_child(as_nobody_and_on_request);
}

static void in_an_empty_root(void) { enter_empty_root(), as_nobody_and_on_request(); }
SCENARIO(sparse_in_a_worker_without_proc) {
    NEEDS(getuid() == 0, "root");
    fill_sparse_file(512 * MIB, MAP_SHARED), in_child(in_an_empty_root);
}

SCENARIO(large_with_its_pages_dropped) {
    fill_sparse_file(64 * MIB, MAP_SHARED);
    REQUIRE(madvise((void *)slots, PAGE, MADV_DONTNEED) == 0);
    leak_and_stay_sparse();
}
