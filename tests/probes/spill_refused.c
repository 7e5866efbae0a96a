/* Where cgc cannot spill, memory stays where it is. */
#include "spill.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

SCENARIO(grows) { grow(64 * MIB), check_list(); }

/* The first run of cold chunks is too short to be chosen. */
SCENARIO(too_many_mappings) {
    static char *volatile blocks[96];
    add_mappings(17000), grow(2 * MIB);
    blocks[0] = malloc(4 * MIB);
    for (size_t i = 1; i < COUNT(blocks); i++) blocks[i] = filled(MIB, 'm');
    check_list();
}

/* Untouched blocks keep every run short. */
SCENARIO(too_many_mappings_for_short_runs) {
    static char *volatile blocks[96];
    add_mappings(17000);
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = i % 2 ? malloc(2 * MIB) : filled(2 * MIB, 'm');
    REQUIRE(all_bytes(blocks[0], 2 * MIB, 'm'));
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

/* Run with CGC_SPILL_MAX=48M. Every file keeps a few blocks, so none goes by itself. */
SCENARIO(frees_at_the_cap) {
    static char *volatile blocks[56];
    for (size_t i = 0; i < COUNT(blocks); i++) blocks[i] = filled(MIB, i);
    spill();
    for (size_t i = 0; i < COUNT(blocks); i++)
        if (i % 8) free(blocks[i]);
    for (int step = 0; step < 24; step++) grow(MIB), spill();
    REQUIRE(stats().spilled_bytes > 24 * MIB);
    for (size_t i = 0; i < COUNT(blocks); i += 8) REQUIRE(all_bytes(blocks[i], MIB, i));
    check_list();
}
