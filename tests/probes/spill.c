/* CGC_SPILL: cold memory goes to files, and the program cannot tell. */
#include "probe.h"
#include "sandbox.h"
#include <linux/filter.h>
#include <linux/seccomp.h>

enum { NODE = 240, LARGE = 300000 };

struct node {
    struct node *next;
    uint64_t id;
    char text[NODE - 16];
};

static struct node *volatile list;
static uint64_t nodes;

NOINLINE static void grow(size_t bytes) {
    for (size_t grown = 0; grown < bytes; grown += NODE) {
        struct node *node = filled(NODE, nodes % 251);
        node->next = list, node->id = nodes++;
        list = node;
    }
}

NOINLINE static void check_list(void) {
    uint64_t id = nodes;
    for (struct node *node = list; node; node = node->next)
        REQUIRE(node->id == --id && all_bytes(node->text, sizeof node->text, id % 251));
    REQUIRE(id == 0);
}

NOINLINE static void free_list(void) {
    for (struct node *node = list, *next; node; node = next) next = node->next, free(node);
    list = NULL, nodes = 0;
}

static size_t anonymous_bytes(void) { return process_status("RssAnon:") << 10; }

/* Calls `visit` for each mapping of a file in TMPDIR, which is where the tests spill to. */
NOINLINE static void each_spilled(void (*visit)(uintptr_t start, uintptr_t end, const char *name)) {
    FILE *maps = fopen("/proc/self/maps", "r");
    REQUIRE(maps);
    for (char line[4400]; fgets(line, sizeof line, maps);) {
        uintptr_t start, end;
        REQUIRE(sscanf(line, "%lx-%lx", &start, &end) == 2);
        char *name = strstr(line, getenv("TMPDIR"));
        if (name) visit(start, end, name);
    }
    fclose(maps);
}

static uintptr_t sought;
static size_t found;
static void find(uintptr_t start, uintptr_t end, const char *name) {
    REQUIRE(strstr(name, "(deleted)"));
    found += !sought || (start <= ~sought && ~sought < end);
}
NOINLINE static bool is_spilled(void *address) { return sought = hide(address), found = 0, each_spilled(find), found; }
NOINLINE static size_t spilled_mappings(void) { return sought = found = 0, each_spilled(find), found; }

/* The tests that spill eagerly need no growth for it. */
NOINLINE static void spill(void) { REQUIRE(cgc_collect() == 0); }

NOINLINE static char *spilled_block(size_t size, int byte) {
    char *block = filled(size, byte);
    spill();
    REQUIRE(is_spilled(block + size / 2));
    return block;
}

static char *page_in(char *block, size_t offset) { return (char *)((uintptr_t)(block + offset) & -PAGE); }

SCENARIO(small_blocks_stay_level) {
    for (int step = 0; step < 16; step++) {
        grow(12 * MIB);
        REQUIRE(anonymous_bytes() < 56 * MIB);
    }
    REQUIRE(stats().spilled_bytes > 150 * MIB && spilled_mappings() < 200);
    check_list();
}

SCENARIO(large_objects_stay_level) {
    static char *blocks[640];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i] = filled(LARGE - i * 400, i);
        REQUIRE(anonymous_bytes() < 56 * MIB);
    }
    REQUIRE(stats().spilled_bytes > 64 * MIB);
    for (size_t i = 0; i < COUNT(blocks); i++) REQUIRE(all_bytes(blocks[i], LARGE - i * 400, i));
}

SCENARIO(hot_memory_stays) {
    for (int step = 0; step < 48; step++) {
        grow(MIB);
        for (struct node *node = list; node; node = node->next) node->id++;
    }
    REQUIRE(stats().collections > 2 && stats().spilled_bytes == 0);
}

/* As in a cache whose index is in use, and whose values are not. */
SCENARIO(cold_memory_beside_hot_is_spilled) {
    static struct entry {
        struct entry *next;
        uint64_t uses, step;
    } *entries;
    enum { STEPS = 96 };
    for (int step = 0; step < STEPS; step++) {
        for (size_t i = 0; i < MIB / NODE; i++) {
            struct entry *entry = malloc(56);
            *entry = (struct entry){entries, 0, step}, entries = entry;
            grow(NODE);
        }
        for (struct entry *entry = entries; entry; entry = entry->next) entry->uses++;
    }
    REQUIRE(anonymous_bytes() < 88 * MIB);
    check_list();
    for (struct entry *entry = entries; entry; entry = entry->next) REQUIRE(entry->uses == STEPS - entry->step);
}

static volatile bool is_done;

static void *count_in_nodes(void *rounds) {
    do {
        for (struct node *node = list; node; node = node->next) node->id++;
        __atomic_add_fetch((uint64_t *)rounds, 1, __ATOMIC_RELEASE);
    } while (!is_done);
    return NULL;
}

SCENARIO(rewritten_memory_comes_back) {
    static uint64_t rounds;
    grow(64 * MIB);
    REQUIRE(stats().spilled_bytes > 24 * MIB);
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, count_in_nodes, &rounds) == 0);
    while (__atomic_load_n(&rounds, __ATOMIC_ACQUIRE) == 0) sched_yield();
    leak(8), spill(), spill();
    is_done = true;
    REQUIRE(pthread_join(thread, NULL) == 0);
    REQUIRE(stats().spilled_bytes < 4 * MIB && stats().reclaimed_bytes > 4 * MIB);
    for (struct node *node = list; node; node = node->next) node->id -= rounds;
    check_list();
}

static void *idle(void *unused) { return bump(&ready), wait_until_finished(), unused; }

SCENARIO(a_rewritten_stack_stays) {
    char *stack = filled(4 * MIB, 1);
    grow(48 * MIB), spill(), spill();
    REQUIRE(is_spilled(stack + 2 * MIB));
    memset(stack, 2, 4 * MIB);
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    REQUIRE(pthread_attr_setstack(&attributes, stack, 2 * MIB) == 0);
    REQUIRE(pthread_create(&thread, &attributes, idle, NULL) == 0);
    wait_for(&ready, 1);
    for (int round = 0; round < 24; round++) spill();
    REQUIRE(is_spilled(stack + 2 * MIB - PAGE) && !is_spilled(stack + MIB));
}

/* Locking a private mapping makes its pages the process's own, as writing does. */
SCENARIO(a_lock_is_no_rewrite) {
    char *block = filled(32 * MIB, 'l'), *secret = page_in(block, MIB);
    grow(32 * MIB), spill(), spill();
    REQUIRE(is_spilled(secret));
    NEEDS(inline_call(SYS_mlock, (long)secret, MIB, 0, 0) == 0, "1 MiB of locked memory");
    spill(), spill();
    REQUIRE(process_status("VmLck:") == 1024 && all_bytes(block, 32 * MIB, 'l'));
}

NOINLINE static void rewrite_and_drop(size_t bytes) {
    grow(bytes);
    REQUIRE(stats().spilled_bytes > bytes / 3);
    for (struct node *node = list, *next; node; node = next) next = node->next, node->next = NULL;
    list = NULL, spill();
}

SCENARIO(reclaims_what_came_back) {
    rewrite_and_drop(40 * MIB);
    REQUIRE(stats().spilled_bytes == 0);
    escape(filled(56 * MIB, 'm'));
}

SCENARIO(reclaims_what_came_back_beside_the_rest) {
    char *kept = filled(MIB, 'k');
    rewrite_and_drop(40 * MIB);
    REQUIRE(is_spilled(kept + MIB / 2));
    escape(filled(56 * MIB, 'm'));
    REQUIRE(all_bytes(kept, MIB, 'k'));
}

/* Hangs new buffers on spilled nodes and drops them, each alone so that a stale word holds little. */
NOINLINE static void attach_and_drop(size_t buffers) {
    struct node *node = list;
    while (!is_spilled(node)) node = node->next;
    for (struct node *next; buffers--; node = next) next = node->next, node->next = malloc(MIB);
    list = NULL;
}

SCENARIO(reclaims_what_dead_spilled_blocks_hold) {
    grow(4 * MIB), spill();
    attach_and_drop(40), scrub_registers();
    escape(filled(40 * MIB, 'm'));
}

NOINLINE static uintptr_t hidden_block(void) { return hide(filled(MIB, 'h')); }

/* Run with CGC_MAX_HEAP=64M. Only the unspilled live data stands in the way. */
SCENARIO(a_hopeless_request_costs_no_spared_block) {
    char *kept = spilled_block(2 * MIB, 'k'), *volatile secret = filled(36 * MIB, 's');
    REQUIRE(madvise(page_in(secret, 0), 36 * MIB, MADV_DONTDUMP) == 0);
    leak(32);
    uintptr_t hidden = hidden_block();
    scrub_registers();
    REQUIRE(!opaque(malloc(48 * MIB)) && stats().spared_bytes >= MIB);
    REQUIRE(all_bytes(kept, 2 * MIB, 'k') && all_bytes(reveal(hidden), MIB, 'h'));
}

SCENARIO(a_read_brings_in_one_page) {
    enum { PAGEOUT = 21, PAGES = 512 };
    char *start = page_in(spilled_block(8 * MIB, 'r'), 4 * MIB);
    unsigned char resident[PAGES];
    REQUIRE(all_bytes(start - 3 * MIB, 6 * MIB, 'r'));
    NEEDS(inline_call(SYS_madvise, (long)start - 3 * MIB, 6 * MIB, PAGEOUT, 0) == 0, "MADV_PAGEOUT");
    REQUIRE(mincore(start, PAGES * PAGE, resident) == 0);
    size_t evicted = 0, read = 0, middle = PAGES / 2;
    for (size_t page = 0; page < PAGES; page++) evicted += !resident[page];
    NEEDS(!resident[middle] && evicted > PAGES / 2, "a file system whose pages can be evicted");
    REQUIRE(*(volatile char *)(start + middle * PAGE) == 'r' && mincore(start, PAGES * PAGE, resident) == 0);
    for (size_t page = 0; page < PAGES; page++) read += resident[page];
    REQUIRE(read <= PAGES - evicted + 1);
}

static bool is_in_its_file(char *page) {
    enum { FILE_BIT = 61 };
    uint64_t entry;
    int map = open("/proc/self/pagemap", O_RDONLY);
    (void)*(volatile char *)page;
    REQUIRE(pread(map, &entry, sizeof entry, (uintptr_t)page / PAGE * sizeof entry) == sizeof entry);
    return close(map), entry >> FILE_BIT & 1;
}

static void add_mappings(int count) {
    char *pages = map_anonymous((size_t)count * PAGE, MAP_PRIVATE);
    for (int i = 0; i < count; i += 2) REQUIRE(mprotect(pages + i * PAGE, PAGE, PROT_NONE) == 0);
}

/* A short mapping is written anew as a whole, and a long one is not cut for the sake of a page. */
SCENARIO(scarce_mappings_are_not_cut) {
    char *brief = spilled_block(2 * MIB, 'b'), *lengthy = spilled_block(24 * MIB, 'l');
    add_mappings(12000);
    memset(brief + MIB, 'B', MIB / 16), memset(lengthy + 12 * MIB, 'L', MIB / 16);
    spill();
    REQUIRE(is_in_its_file(brief + MIB) && !is_in_its_file(lengthy + 12 * MIB));
    REQUIRE(all_bytes(brief, MIB, 'b') && all_bytes(brief + MIB, MIB / 16, 'B'));
    REQUIRE(all_bytes(lengthy + 12 * MIB, MIB / 16, 'L'));
}

SCENARIO(reading_causes_no_writes) {
    grow(64 * MIB);
    size_t spilled = stats().spilled_bytes, anonymous = anonymous_bytes();
    REQUIRE(spilled > 24 * MIB);
    for (int round = 0; round < 4; round++) check_list(), spill();
    REQUIRE(stats().spilled_bytes >= spilled && anonymous_bytes() < anonymous + 4 * MIB);
}

SCENARIO(collections_do_not_read_it) {
    static struct node *index[4096];
    grow(48 * MIB);
    size_t count = 0;
    for (struct node *node = list; node; node = node->next)
        if (node->id % 64 == 0) index[count++] = node;
    spill(), spill();
    REQUIRE(stats().spilled_bytes > 40 * MIB);
    size_t mapped = process_status("RssFile:");
    for (int round = 0; round < 4; round++) leak(8), spill();
    REQUIRE(process_status("RssFile:") < mapped + 1024 && index[count - 1]->id == 0);
}

/* Pointers at every alignment, some across the edges of pages and of the chunks that are spilled. */
static char *slot(char *table, int i) { return (char *)((uintptr_t)table & -MIB) + MIB + i * 65536 - i / 4 % 8; }
NOINLINE static void plant(char *table) {
    EACH(i) {
        char *block = i % 3 ? victim(i) : realloc(victim(i), LARGE);
        memcpy(slot(table, i), &block, sizeof block);
    }
}
NOINLINE static void check_planted(char *table) {
    leak(48);
    for (int i = 0; i < 64; i++) escape(filled(LARGE, 0xEE));
    EACH(i) {
        char *block;
        memcpy(&block, slot(table, i), sizeof block);
        REQUIRE(intact(block, i));
    }
}

SCENARIO(keeps_what_it_points_to) {
    char *table = filled(8 * MIB, 0);
    plant(table);
    spill();
    REQUIRE(is_spilled(slot(table, 0)));
    check_planted(table);
}

SCENARIO(keeps_what_is_written_later) {
    char *table = spilled_block(8 * MIB, 0);
    plant(table);
    check_planted(table);
}

/* The list's first part comes back, and only spilled nodes point to it. */
SCENARIO(keeps_what_has_come_back) {
    grow(MIB);
    uintptr_t middle = hide(list);
    grow(8 * MIB), spill();
    REQUIRE(is_spilled(reveal(middle)));
    REQUIRE(mprotect(page_in(reveal(middle), 0), PAGE, PROT_READ | PROT_WRITE) == 0);
    REQUIRE(!is_spilled(reveal(middle)));
    for (int round = 0; round < 200000; round++) escape(filled(NODE, 0xEE));
    check_list();
}

SCENARIO(reclaims_a_dropped_large_object) {
    static char *volatile blocks[VICTIMS];
    fill_with_ballast(blocks), spill();
    REQUIRE(stats().spilled_bytes > BALLAST / 2);
    EACH(i) blocks[i] = NULL;
    REQUIRE(ballast_is_gone());
    leak(16), spill();
    REQUIRE(stats().spilled_bytes < BALLAST / 4);
}

SCENARIO(reclaims_before_malloc_fails) {
    for (int round = 0; round < 6; round++) {
        grow(24 * MIB), spill(), check_list();
        REQUIRE(stats().spilled_bytes > 0);
        for (struct node *node = list, *next; node; node = next) next = node->next, node->next = NULL;
        list = NULL, nodes = 0;
    }
}

SCENARIO(freeing_gives_the_files_back) {
    static char *blocks[64];
    grow(48 * MIB);
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(LARGE, i);
    spill();
    REQUIRE(stats().spilled_bytes > 56 * MIB);
    free_list();
    for (size_t i = 0; i < COUNT(blocks); i++) free(blocks[i]);
    REQUIRE(stats().spilled_bytes < 2 * MIB);
    for (size_t size = 16; size < 32 * MIB; size *= 2)
        for (int i = 0; i < 3; i++) REQUIRE(all_bytes(calloc(1, size), size, 0));
}

SCENARIO(system_calls_reach_it) {
    char *from = spilled_block(2 * MIB, 'f'), *into = spilled_block(2 * MIB, 'i');
    int file = memfd_create("copy", 0);
    REQUIRE(write(file, from, 2 * MIB) == 2 * MIB && pread(file, into, 2 * MIB, 0) == 2 * MIB);
    spill(), spill();
    REQUIRE(all_bytes(into, 2 * MIB, 'f') && is_spilled(into + MIB));
}

SCENARIO(realloc_keeps_it) {
    char *block = spilled_block(20 * MIB, 'r');
    char *volatile neighbour = filled(MIB, 'n');
    block = realloc(block, 40 * MIB), spill();
    REQUIRE(all_bytes(block, 20 * MIB, 'r'));
    block = realloc(block, 2 * MIB), spill();
    REQUIRE(all_bytes(block, 2 * MIB, 'r') && all_bytes(neighbour, MIB, 'n'));
    REQUIRE(all_bytes(calloc(18, MIB), 18 * MIB, 0));
}

static void change_pages(void) {
    char *block = spilled_block(8 * MIB, 'p'), *page = page_in(block, MIB);
    REQUIRE(madvise(page, PAGE, MADV_DONTNEED) == 0 && all_bytes(page, PAGE, 0));
    REQUIRE(page[-1] == 'p' && page[PAGE] == 'p');
    page += MIB;
    REQUIRE(madvise(page, PAGE, MADV_FREE) == 0 || errno == EINVAL);
    page += MIB;
    char *moved = mremap(page, MIB / 2, MIB, MREMAP_MAYMOVE);
    REQUIRE(moved != MAP_FAILED && all_bytes(moved, MIB / 2, 'p') && all_bytes(moved + MIB / 2, MIB / 2, 0));
    page += MIB;
    REQUIRE(mprotect(page, PAGE, PROT_NONE) == 0);
    spill(), spill();
    REQUIRE(write(memfd_create("sink", 0), page, 1) == -1 && errno == EFAULT);
    REQUIRE(mprotect(page, PAGE, PROT_READ) == 0 && all_bytes(page, PAGE, 'p'));
    REQUIRE(is_spilled(block + 6 * MIB));
}

SCENARIO(page_calls_keep_their_meaning) { change_pages(); }
SCENARIO(page_calls_beside_a_thread) { beside_a_thread(change_pages); }

SCENARIO(secrets_are_never_written) {
    char *block = filled(8 * MIB, 's'), *secrets[4];
    for (int i = 0; i < 4; i++) secrets[i] = page_in(block, (i + 1) * MIB);
    REQUIRE(mlock(secrets[0], PAGE) == 0 && madvise(secrets[1], PAGE, MADV_DONTDUMP) == 0);
    REQUIRE(inline_call(SYS_mlock, (long)secrets[2], PAGE, 0, 0) == 0);
    REQUIRE(inline_call(SYS_madvise, (long)secrets[3], PAGE, MADV_DONTDUMP, 0) == 0);
    for (int i = 0; i < 4; i++) memset(secrets[i], '!', PAGE);
    spill();
    REQUIRE(is_spilled(block + 6 * MIB) && process_status("VmLck:") == 8);
    for (int i = 0; i < 4; i++) REQUIRE(!is_spilled(secrets[i]));

    /* The mapping grows over the rest of its file, and shows what nothing else maps. */
    char *view = page_in(block, MIB / 2);
    REQUIRE(is_spilled(view));
    long grown = inline_call(SYS_mremap, (long)view, PAGE, 6 * MIB, MREMAP_MAYMOVE);
    REQUIRE(grown > 0 && !memchr((char *)grown, '!', 6 * MIB) && ((char *)grown)[6 * MIB - 1] == 's');
}

static void check_mode(uintptr_t start, uintptr_t end, const char *name) {
    char path[80];
    struct stat status;
    (void)name, snprintf(path, sizeof path, "/proc/self/map_files/%lx-%lx", start, end);
    NEEDS(stat(path, &status) == 0, "the right to follow /proc/self/map_files");
    REQUIRE((status.st_mode & 077) == 0 && status.st_nlink == 0);
}

SCENARIO(files_are_private) {
    int next = dup(0);
    close(next), umask(0);
    escape(spilled_block(2 * MIB, 'o'));
    REQUIRE(dup(0) == next);
    each_spilled(check_mode);
}

SCENARIO(forks_see_their_own) {
    grow(16 * MIB);
    char *block = spilled_block(4 * MIB, 'a');
    int go[2];
    REQUIRE(pipe(go) == 0);
    pid_t child = fork();
    if (child == 0) {
        REQUIRE(read(go[0], &(char){0}, 1) == 1 && all_bytes(block, 4 * MIB, 'a'));
        grow(16 * MIB), leak(32), spill(), check_list();
        _exit(0);
    }
    memset(block, 'b', 4 * MIB), spill(), free_list(), grow(16 * MIB), spill();
    REQUIRE(write(go[1], "", 1) == 1);
    reap(child);
    REQUIRE(all_bytes(block, 4 * MIB, 'b'));
    check_list();
}

SCENARIO(core_dumps_have_it) {
    char pattern[256];
    read_text("/proc/sys/kernel/core_pattern", pattern, sizeof pattern);
    NEEDS(strcmp(pattern, "core\n") == 0, "core dumps named core");
    NEEDS(setrlimit(RLIMIT_CORE, &(struct rlimit){RLIM_INFINITY, RLIM_INFINITY}) == 0, "core dumps");
    pid_t child = fork();
    if (child == 0) {
        char *volatile block = spilled_block(8 * MIB, '#');
        (void)block, abort();
    }
    char name[32];
    snprintf(name, sizeof name, "core.%d", child);
    REQUIRE(waitpid(child, NULL, 0) == child);
    FILE *core = fopen("core", "r") ?: fopen(name, "r");
    REQUIRE(core);
    size_t marks = 0;
    for (int byte; (byte = getc_unlocked(core)) != EOF;) marks += byte == '#';
    REQUIRE(marks >= 8 * MIB);
}

/* Counts in every page of a block, and on a stack in the heap, while both are being spilled. */
static void *count_in_pages(void *block) {
    volatile uint64_t *words = block, rounds = 0;
    for (; !finished; rounds++, usleep(100))
        for (size_t at = 0; at < 4 * MIB / 8; at += 16 * PAGE / 8) REQUIRE(words[at]++ == rounds);
    return NULL;
}

SCENARIO(threads_lose_no_write) {
    pthread_t threads[3];
    for (size_t i = 0; i < COUNT(threads); i++) {
        pthread_attr_t attributes;
        pthread_attr_init(&attributes);
        REQUIRE(pthread_attr_setstack(&attributes, filled(2 * MIB, 1), 2 * MIB) == 0);
        REQUIRE(pthread_create(&threads[i], &attributes, count_in_pages, filled(4 * MIB, 0)) == 0);
    }
    for (int round = 0; round < 12; round++) grow(MIB), spill();
    REQUIRE(stats().spilled_bytes > 16 * MIB);
    finished = 1;
    for (size_t i = 0; i < COUNT(threads); i++) join(threads[i]);
    check_list();
}

SCENARIO(grows) { grow(64 * MIB), check_list(); }

/* The first run of cold chunks is too short to be chosen. */
SCENARIO(too_many_mappings) {
    static char *volatile blocks[96];
    add_mappings(17000), grow(2 * MIB);
    blocks[0] = malloc(4 * MIB);
    for (size_t i = 1; i < COUNT(blocks); i++) blocks[i] = filled(MIB, 'm');
    check_list();
}

SCENARIO(file_size_limit) { limit(RLIMIT_FSIZE, 65536), grows(); }

SCENARIO(directory_vanishes) {
    grow(32 * MIB);
    REQUIRE(stats().spilled_bytes > 0 && rmdir(getenv("CGC_SPILL")) == 0);
    grows();
}

/* Starts again under a filter that cgc knows nothing of, by which `call` fails for a file of its. */
static void on_failing_disk(int call, int error) {
    if (restarted()) return grows();
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[2])),
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, call == SYS_write ? PAGE : 0, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {COUNT(steps), steps};
    NEEDS(inline_call(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0) == 0 &&
              inline_call(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER, (long)&filter, 0) == 0,
          "seccomp filters");
    restart();
}

SCENARIO(full_disk) { on_failing_disk(SYS_write, ENOSPC); }
SCENARIO(quota) { on_failing_disk(SYS_write, EDQUOT); }
SCENARIO(write_error) { on_failing_disk(SYS_fdatasync, EIO); }

SCENARIO(without_privileges) {
    REQUIRE(chmod(".", 0777) == 0 && chmod("..", 0777) == 0 && chmod("../stats", 0666) == 0);
    drop_privileges();
    keeps_what_is_written_later();
}

SCENARIO(after_chroot) {
    gain_rights();
    char *table = spilled_block(8 * MIB, 0);
    enter_empty_root();
    plant(table);
    check_planted(table);
}
