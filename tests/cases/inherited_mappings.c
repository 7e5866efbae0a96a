/* `fork` copies no page tables of shared mappings, yet the child can read what its parent wrote. */
#include "sandbox.h"

/* Above the size up to which every cached page is read in any case. */
#define AREA (32 * MIB)

static char *volatile *slots;
static char *area;
static int protection = PROT_READ | PROT_WRITE;
static void (*confine)(void);

static void leak_and_verify(void) {
    if (confine) confine();
    leak_all();
    REQUIRE(mprotect(area, AREA, PROT_READ) == 0);
    verify(slots);
}

static void inherit(void *mapped) {
    REQUIRE((area = mapped) != MAP_FAILED);
    fill(slots = (char **)(area + AREA / 2));
    REQUIRE(mprotect(area, AREA, protection) == 0);
    in_child(leak_and_verify);
}

static void *map_shared(int file) {
    REQUIRE(file >= 0 && ftruncate(file, AREA) == 0);
    return mmap(NULL, AREA, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

static void inherit_file(void) { inherit(map_shared(open("index", O_RDWR | O_CREAT, 0666))); }

SCENARIO(file) { inherit_file(); }
SCENARIO(read_only_file) { protection = PROT_READ, inherit_file(); }
SCENARIO(unreadable_file) { protection = PROT_NONE, inherit_file(); }
SCENARIO(read_only_memfd) { protection = PROT_READ, inherit(map_shared(memfd_create("index", 0))); }

/* A daemon's own blocks are no older to a child for which no fork handler ran. */
static void fill_and_clone(void) {
    fill(slots = (char **)((area = map_anonymous(AREA, MAP_SHARED)) + AREA / 2));
    pid_t child = syscall(SYS_fork);
    if (child == 0) leak_and_verify(), _exit(0);
    reap(child);
}

SCENARIO(by_a_raw_fork_of_a_child) { in_child(fill_and_clone); }

SCENARIO(read_only_file_without_page_map) {
    gain_rights();
    protection = PROT_READ, confine = drop_privileges, inherit_file();
}

SCENARIO(read_only_file_without_proc) {
    gain_rights();
    protection = PROT_READ, confine = enter_empty_root, inherit_file();
}

/* A file that was opened only for reading holds nothing of the program's. */
static void leak_without_paging_in(void) {
    leak_all();
    REQUIRE(process_status("RssFile:") + process_status("RssShmem:") < AREA / 2 >> 10);
}

SCENARIO(file_opened_for_reading_stays_out) {
    void *contents = map_shared(open("data", O_RDWR | O_CREAT, 0666));
    REQUIRE(contents != MAP_FAILED && munmap(memset(contents, 1, AREA), AREA) == 0);
    REQUIRE(mmap(NULL, AREA, PROT_READ, MAP_SHARED, open("data", O_RDONLY), 0) != MAP_FAILED);
    in_child(leak_without_paging_in);
}
