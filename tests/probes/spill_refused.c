/* Where cgc cannot spill, memory stays where it is. */
#include "ring.h"
#include "sandbox.h"
#include "spill.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>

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

SCENARIO(an_open_device_only_puts_it_off) {
    /* The loop devices' control node has no effect until it is asked something. */
    int device = mknod("device", S_IFCHR | 0600, makedev(10, 237)) == 0 ? open("device", O_RDONLY) : -1;
    NEEDS(device >= 0, "the right to make a device node");
    REQUIRE(open("/dev/urandom", O_RDONLY) >= 0 && posix_openpt(O_RDWR | O_NOCTTY) >= 0);
    char *block = filled(4 * MIB, 'd');
    spill();
    REQUIRE(spilled_mappings() == 0 && close(device) == 0);
    for (int round = 0; round < 4; round++) spill();
    REQUIRE(is_spilled(block + MIB) && all_bytes(block, 4 * MIB, 'd'));
}

SCENARIO(a_ring_only_puts_it_off) {
    open_ring(4, 0);
    char *block = filled(4 * MIB, 'r');
    spill(), spill();
    REQUIRE(spilled_mappings() == 0);
    close_ring();
    for (int round = 0; round < 4; round++) spill();
    REQUIRE(is_spilled(block + MIB) && all_bytes(block, 4 * MIB, 'r'));
}

/* Starts again, with CGC_SPILL on an overlay whose upper layer is in the folder "layers". */
static void on_overlay(bool is_in_memory) {
    if (restarted()) return grow(8 * MIB), spill(), check_list();
    REQUIRE(mkdir("layers", 0700) == 0 && mkdir("lower", 0700) == 0 && mkdir("merged", 0700) == 0);
    cover("layers", "layers");
    NEEDS(!is_in_memory || mount("none", "layers", "tmpfs", 0, NULL) == 0, "the right to mount");
    REQUIRE(mkdir("layers/upper", 0700) == 0 && mkdir("layers/work", 0700) == 0);
    NEEDS(mount("none", "merged", "overlay", 0, "lowerdir=lower,upperdir=layers/upper,workdir=layers/work") == 0,
          "overlays");
    setenv("CGC_SPILL", "merged", 1), restart();
}

SCENARIO(overlay_on_a_disk) { on_overlay(false); }
SCENARIO(overlay_on_tmpfs) { on_overlay(true); }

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
