/* Pointers in memory that the program mapped itself, and mappings that are unsafe to read. */
#include "scenario.h"
#include <sys/shm.h>

enum { AREA = 64 * PAGE, READ_WRITE = PROT_READ | PROT_WRITE };

static int sized(int file, size_t size) {
    REQUIRE(ftruncate(file, size) == 0);
    return file;
}

static int new_file(const char *name, size_t size) { return sized(open(name, O_RDWR | O_CREAT, 0600), size); }

static void *map_file(int file, size_t size, int protection, int flags) {
    void *area = mmap(NULL, size, protection, flags, file, 0);
    REQUIRE(area != MAP_FAILED);
    return area;
}

/* Some way into an area, with untouched pages on either side. */
static char *volatile *slots_in(void *area) { return (char **)((char *)area + AREA / 2); }

static void keep_in(void *area) {
    fill(slots_in(area));
    leak_all();
    verify(slots_in(area));
}

SCENARIO(shared_anonymous) { keep_in(map_anonymous(AREA, MAP_SHARED)); }
SCENARIO(private_file) { keep_in(map_file(new_file("data", AREA), AREA, READ_WRITE, MAP_PRIVATE)); }
SCENARIO(shared_file) { keep_in(map_file(new_file("data", AREA), AREA, READ_WRITE, MAP_SHARED)); }
SCENARIO(shared_memfd) { keep_in(map_file(sized(memfd_create("pool", 0), AREA), AREA, READ_WRITE, MAP_SHARED)); }
SCENARIO(private_dev_zero) { keep_in(map_file(open("/dev/zero", O_RDWR), AREA, READ_WRITE, MAP_PRIVATE)); }
SCENARIO(shared_dev_zero) { keep_in(map_file(open("/dev/zero", O_RDWR), AREA, READ_WRITE, MAP_SHARED)); }
SCENARIO(marked_as_a_stack) { keep_in(map_anonymous(AREA, MAP_PRIVATE | MAP_STACK | MAP_GROWSDOWN)); }
SCENARIO(in_low_addresses) { keep_in(map_anonymous(AREA, MAP_PRIVATE | MAP_32BIT)); }
SCENARIO(mapped_by_raw_syscall) {
    keep_in((void *)syscall(SYS_mmap, 0l, (long)AREA, (long)READ_WRITE, (long)MAP_PRIVATE | MAP_ANONYMOUS, -1l, 0l));
}

SCENARIO(system_v_segment) {
    int id = shmget(IPC_PRIVATE, AREA, 0600);
    NEEDS(id >= 0, "System V shared memory");
    void *area = shmat(id, NULL, 0);
    REQUIRE(shmctl(id, IPC_RMID, NULL) == 0 && area != (void *)-1);
    keep_in(area);
}

SCENARIO(deleted_file_with_an_odd_name) {
    const char *name = "a b\n00400000-00500000 rw-p 00000000 00:00 0 [stack]";
    void *area = map_file(new_file(name, AREA), AREA, READ_WRITE, MAP_PRIVATE);
    REQUIRE(unlink(name) == 0);
    keep_in(area);
}

/* Shared pages keep their contents when they leave the page tables, as they do on fork and
 * under memory pressure. */
static char *volatile *inherited;
static void leak_and_verify_inherited(void) { leak_all(), verify(inherited); }
SCENARIO(shared_and_inherited) {
    fill(inherited = slots_in(map_anonymous(AREA, MAP_SHARED)));
    in_child(leak_and_verify_inherited);
}

static void keep_out_of_page_tables(void *area) {
    fill(slots_in(area));
    REQUIRE(madvise(area, AREA, MADV_DONTNEED) == 0);
    leak_all();
    verify(slots_in(area));
}
SCENARIO(shared_anonymous_not_resident) { keep_out_of_page_tables(map_anonymous(AREA, MAP_SHARED)); }
SCENARIO(shared_file_not_resident) {
    keep_out_of_page_tables(map_file(new_file("data", AREA), AREA, READ_WRITE, MAP_SHARED));
}

SCENARIO(remapped) {
    void *area = map_anonymous(AREA, MAP_PRIVATE);
    fill(slots_in(area));
    for (size_t size = AREA; size < AREA << 4; size *= 2) {
        void *elsewhere = map_anonymous(2 * size, MAP_PRIVATE);
        REQUIRE((area = mremap(area, size, 2 * size, MREMAP_MAYMOVE | MREMAP_FIXED, elsewhere)) == elsewhere);
        leak(LEAK_MIB / 4);
    }
    verify(slots_in(area));
}

static void keep_protected(void *area, int protection) {
    fill(slots_in(area));
    REQUIRE(mprotect(area, AREA, protection) == 0);
    leak_all();
    if (protection == PROT_NONE) REQUIRE(access(area, F_OK) == -1 && errno == EFAULT);
    REQUIRE(mprotect(area, AREA, READ_WRITE) == 0);
    verify(slots_in(area));
}

static char global_area[AREA] __attribute__((aligned(PAGE)));

SCENARIO(read_only) { keep_protected(map_anonymous(AREA, MAP_PRIVATE), PROT_READ); }
SCENARIO(read_only_shared) { keep_protected(map_anonymous(AREA, MAP_SHARED), PROT_READ); }
SCENARIO(read_only_private_file) {
    keep_protected(map_file(new_file("data", AREA), AREA, READ_WRITE, MAP_PRIVATE), PROT_READ);
}
SCENARIO(generated_code) { keep_protected(map_anonymous(AREA, MAP_PRIVATE), PROT_READ | PROT_EXEC); }
SCENARIO(execute_only) { keep_protected(map_anonymous(AREA, MAP_PRIVATE), PROT_EXEC); }
SCENARIO(unreadable) { keep_protected(map_anonymous(AREA, MAP_PRIVATE), PROT_NONE); }
SCENARIO(unreadable_shared) { keep_protected(map_anonymous(AREA, MAP_SHARED), PROT_NONE); }
SCENARIO(unreadable_globals) { keep_protected(global_area, PROT_NONE); }
SCENARIO(unreadable_heap_block) { keep_protected(aligned_alloc(PAGE, AREA), PROT_NONE); }
SCENARIO(read_only_heap_block) { keep_protected(aligned_alloc(PAGE, AREA), PROT_READ); }

/* A leaked block is reused only once its guard page is gone, or not at all. */
SCENARIO(leaked_blocks_with_guard_pages) {
    EACH(i) REQUIRE(mprotect(opaque(aligned_alloc(PAGE, (i % 8 + 1) * PAGE)), PAGE, PROT_NONE) == 0);
    hold_on_stack(leak_all);
    for (int i = 0; i < 2000; i++) memset(opaque(aligned_alloc(PAGE, (i % 8 + 1) * PAGE)), 1, PAGE);
}

/* These guards fault without showing in /proc/self/maps. */
SCENARIO(guard_regions) {
    enum { GUARD_INSTALL = 102 };
    char *area = map_anonymous(AREA, MAP_PRIVATE);
    NEEDS(madvise(area + AREA / 2 - PAGE, PAGE, GUARD_INSTALL) == 0, "MADV_GUARD_INSTALL (Linux 6.13)");
    keep_in(area);
}

SCENARIO(guard_regions_in_blocks) {
    enum { GUARD_INSTALL = 102 };
    char *small = aligned_alloc(PAGE, 3 * PAGE), *large = aligned_alloc(PAGE, 4 * AREA);
    NEEDS(madvise(small + PAGE, PAGE, GUARD_INSTALL) == 0 && madvise(large + PAGE, PAGE, GUARD_INSTALL) == 0,
          "MADV_GUARD_INSTALL (Linux 6.13)");
    fill((char **)small), keep_in(large), verify((char **)small);
}

static void keep_while_truncated(int flags) {
    int file = new_file("data", 2 * AREA);
    void *area = memset(map_file(file, 2 * AREA, READ_WRITE, flags), 1, 2 * AREA);
    sized(file, AREA);
    keep_in(area);
}
SCENARIO(truncated_shared_file) { keep_while_truncated(MAP_SHARED); }
SCENARIO(truncated_private_file) { keep_while_truncated(MAP_PRIVATE); }

/* Another process is not stopped, so it can shrink the file in the middle of a scan. */
SCENARIO(file_truncated_by_another_process) {
    int file = new_file("data", 4 * MIB);
    char *area = map_file(file, 4 * MIB, READ_WRITE, MAP_SHARED);
    atomic_int *done = map_anonymous(PAGE, MAP_SHARED);
    char *volatile held[VICTIMS];
    fill(held);
    pid_t child = fork();
    if (child == 0) {
        while (!*done) usleep(300), sized(file, 0), sized(file, 4 * MIB);
        _exit(0);
    }
    int zeros = open("/dev/zero", O_RDONLY);
    for (int round = 0; round < 100; round++) {
        REQUIRE(read(zeros, area, 4 * MIB) > 0 || errno == EFAULT);
        provoke();
    }
    *done = 1;
    reap(child), verify(held);
}

static void keep_in_big_file(int protection, int flags) {
    enum { BIG = 1 << 30 };
    static unsigned char cached[BIG / PAGE];
    void *area = map_file(new_file("big", BIG), BIG, protection, flags);
    if (protection & PROT_WRITE) keep_in(area);
    else hold_on_stack(leak_all);
    REQUIRE(mincore(area, BIG, cached) == 0);
    size_t pages = 0;
    for (size_t i = 0; i < COUNT(cached); i++) pages += cached[i] & 1;
    REQUIRE(pages < COUNT(cached) / 16);
}
SCENARIO(big_read_only_file_stays_on_disk) { keep_in_big_file(PROT_READ, MAP_SHARED); }
SCENARIO(big_shared_file_stays_on_disk) { keep_in_big_file(READ_WRITE, MAP_SHARED); }
SCENARIO(big_private_file_stays_on_disk) { keep_in_big_file(READ_WRITE, MAP_PRIVATE); }

SCENARIO(big_shared_area_stays_empty) { keep_in(map_anonymous(4096 * MIB, MAP_SHARED | MAP_NORESERVE)); }

/* Reading even the zero page across this would show in the page tables. */
SCENARIO(vast_reservations) {
    size_t vast = (size_t)1 << 40;
    char *closed = map_file(-1, vast, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE);
    char *writable = map_anonymous(vast / 4, MAP_PRIVATE | MAP_NORESERVE);
    REQUIRE(mprotect(closed + vast / 2, AREA, READ_WRITE) == 0);
    fill(slots_in(closed + vast / 2));
    keep_in(writable + vast / 8);
    verify(slots_in(closed + vast / 2));
    REQUIRE(process_status("VmPTE:") < 8192);
}

SCENARIO(thousands_of_mappings) {
    enum { STRIDE = 128, PAGES = VICTIMS * STRIDE };
    char *area = map_anonymous(PAGES * PAGE, MAP_PRIVATE);
    for (size_t page = 1; page < PAGES; page += 2) REQUIRE(mprotect(area + page * PAGE, PAGE, PROT_NONE) == 0);
    EACH(i) *(char **)(area + i * STRIDE * PAGE) = victim(i);
    leak_all();
    EACH(i) REQUIRE(intact(*(char **)(area + i * STRIDE * PAGE), i));
}

SCENARIO(break_grows_and_shrinks) {
    char *start = sbrk(AREA);
    fill(slots_in(start));
    for (int round = 0; round < 4; round++) {
        memset(sbrk(AREA), 1, AREA);
        REQUIRE(sbrk(-AREA) != (void *)-1);
        leak(LEAK_MIB / 4);
    }
    verify(slots_in(start));
}

static void *move_mappings(void *unused) {
    void *area = map_anonymous(AREA, MAP_PRIVATE);
    fill(slots_in(area));
    while (!finished) {
        void *elsewhere = map_anonymous(AREA, MAP_PRIVATE);
        REQUIRE(mprotect(area, AREA, PROT_NONE) == 0);
        area = mremap(area, AREA, AREA, MREMAP_MAYMOVE | MREMAP_FIXED, elsewhere);
        REQUIRE(mprotect(area, AREA, READ_WRITE) == 0);
        verify(slots_in(area));
    }
    return unused;
}
SCENARIO(changing_during_collections) {
    pthread_t mover = spawn(move_mappings, NULL);
    for (int round = 0; round < 100; round++) provoke();
    finished = 1;
    join(mover);
}
