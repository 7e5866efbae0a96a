/* The program cannot tell that its memory is spilled, and its secrets are not. */
#include "spill.h"
#include <sys/stat.h>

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

SCENARIO(a_refused_emptying_changes_nothing) {
    char *block = spilled_block(4 * MIB, 'r'), *start = page_in(block, PAGE);
    REQUIRE(mlock(start, PAGE) == 0 && is_spilled(start + 2 * MIB));
    REQUIRE(madvise(start, 3 * MIB, MADV_DONTNEED) == -1 && errno == EINVAL);
    REQUIRE(all_bytes(block, 4 * MIB, 'r'));
}

static long advise_by_number(int process, const struct iovec *ranges, size_t count, int advice, unsigned flags) {
    return syscall(440, (long)process, ranges, count, (long)advice, (long)flags);
}

static void advise_through(__typeof__(advise_by_number) *advise) {
    int self = syscall(434, (long)getpid(), 0l), parent = syscall(434, (long)getppid(), 0l);
    char *block = spilled_block(8 * MIB, 'a'), *page = page_in(block, MIB);
    struct iovec ranges[] = {{page, PAGE}, {page + MIB, MIB}, {page + 3 * MIB, PAGE}, {page + 4 * MIB, MIB}};
    NEEDS(advise && advise(self, ranges, 0, MADV_DONTNEED, 0) == 0, "any advice through process_madvise");
    REQUIRE(advise(parent, ranges, 4, MADV_DONTNEED, 0) == -1 && all_bytes(block, 8 * MIB, 'a'));
    REQUIRE(mlock(page + 3 * MIB, PAGE) == 0);
    REQUIRE(advise(self, ranges, 4, MADV_DONTNEED, 0) == PAGE + MIB);
    REQUIRE(all_bytes(page, PAGE, 0) && page[PAGE] == 'a' && all_bytes(page + MIB, MIB, 0));
    REQUIRE(all_bytes(page + 2 * MIB, 4 * MIB, 'a') && is_spilled(page + 4 * MIB + MIB / 2));
    REQUIRE(advise(self, ranges + 3, 1, MADV_WIPEONFORK, 0) == MIB);
}

SCENARIO(process_madvise_keeps_its_meaning) { advise_through(dlvsym(RTLD_DEFAULT, "process_madvise", "GLIBC_2.36")); }
SCENARIO(process_madvise_through_syscall) { advise_through(advise_by_number); }

/* With kernel aio the chunks cannot come back. */
SCENARIO(emptying_stops_at_a_lock_in_the_file) {
    char *block = spilled_block(4 * MIB, 'r'), *start = page_in(block, PAGE), *locked = start + MIB + PAGE;
    unsigned long context = 0;
    NEEDS(syscall(SYS_io_setup, 8l, &context) == 0, "Linux aio");
    REQUIRE(mlock(locked, PAGE) == 0 && is_spilled(locked));
    REQUIRE(madvise(start, 3 * MIB, MADV_DONTNEED) == -1 && errno == EINVAL);
    REQUIRE(all_bytes(start, locked - start, 0) && all_bytes(locked, 2 * MIB, 'r'));
}

SCENARIO(a_child_spills_beside_a_hole) {
    char *block = spilled_block(4 * MIB, 'h'), *hole = page_in(block, 2 * MIB);
    REQUIRE(madvise(hole, PAGE, MADV_DONTFORK) == 0);
    pid_t child = fork();
    if (child == 0) {
        spill(), spill();
        REQUIRE(all_bytes(spilled_block(4 * MIB, 'c'), 4 * MIB, 'c') && all_bytes(hole + PAGE, MIB, 'h'));
        _exit(0);
    }
    reap(child);
}
