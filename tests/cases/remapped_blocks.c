/* A large block is freed with other pages, or none, in place of its own. glibc unmaps it whole. */
#include "scenario.h"
#include <sys/shm.h>

static const char PRECIOUS[] = "precious";
static int file;

static void *map_file(void *place, int flags) {
    file = memfd_create("precious", 0);
    REQUIRE(write(file, PRECIOUS, sizeof PRECIOUS) == sizeof PRECIOUS);
    void *view = mmap(place, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | flags, file, 0);
    REQUIRE(view != MAP_FAILED);
    return view;
}

static void free_and_reuse(void *block) {
    free(block);
    for (int i = 0; i < 4; i++) filled(MIB, 'X');
    provoke();
}

static void require_file_intact(void) {
    char text[sizeof PRECIOUS];
    REQUIRE(pread(file, text, sizeof text, 0) == sizeof text && strcmp(text, PRECIOUS) == 0);
}

SCENARIO(by_mmap) { free_and_reuse(map_file(valloc(MIB), MAP_FIXED)), require_file_intact(); }

SCENARIO(by_mremap) {
    char *block = valloc(MIB);
    REQUIRE(mremap(map_file(NULL, 0), PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, block) == block);
    free_and_reuse(block), require_file_intact();
}

SCENARIO(by_munmap) {
    char *block = valloc(MIB);
    REQUIRE(munmap(block + PAGE, PAGE) == 0);
    free_and_reuse(block);
}

SCENARIO(by_shmat) {
    int segment = shmget(IPC_PRIVATE, PAGE, 0600);
    NEEDS(segment >= 0, "System V shared memory");
    char *view = shmat(segment, NULL, 0), *block = valloc(MIB);
    REQUIRE(shmctl(segment, IPC_RMID, NULL) == 0 && shmat(segment, block, SHM_REMAP) == block);
    strcpy(view, PRECIOUS), free_and_reuse(block);
    REQUIRE(strcmp(view, PRECIOUS) == 0);
}
