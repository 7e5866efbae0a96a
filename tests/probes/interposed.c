/* Runs beside tests/support/interposer.c, or where libc's symbols cannot be changed. */
#include "scenario.h"
#include <link.h>

static long calls(const char *counter) { return *(_Atomic long *)dlsym(RTLD_DEFAULT, counter); }

static void exchange_with_a_deep_bound_library(void) {
    void *library = dlopen(getenv("TEST_BOUND_LIBRARY"), RTLD_LAZY | RTLD_DEEPBIND);
    REQUIRE(library);
    ((void (*)(void *))dlsym(library, "take"))(malloc(40));
    free(((void *(*)(void))dlsym(library, "make"))());
}

static void call_wrapped_functions(void) {
    long writes = calls("calls_of_write"), maps = calls("calls_of_mmap"), raw = calls("calls_of_syscall");
    REQUIRE(write(1, "", 0) == 0 && calls("calls_of_write") == writes + 1);
    REQUIRE(map_anonymous(PAGE, MAP_PRIVATE) && calls("calls_of_mmap") == maps + 1);
    REQUIRE(syscall(SYS_close, -1) == -1 && errno == EBADF && calls("calls_of_syscall") == raw + 1);
}

SCENARIO(beside_an_interposer) {
    char value[16];
    for (int i = 0; i < 1000; i++) {
        snprintf(value, sizeof value, "%d", i);
        REQUIRE(setenv("NUMBER", value, 1) == 0);
    }
    REQUIRE(calls("calls_of_setenv") == 1000);
    call_wrapped_functions();
    exchange_with_a_deep_bound_library();
    call_wrapped_functions();
    beside_a_thread(leak_all);
    REQUIRE(!calls("calls_of_clock_gettime") && !calls("calls_of_getauxval") && !calls("calls_of__dl_find_object"));
    REQUIRE(!calls("calls_of_pthread_key_create") && !calls("calls_of_pthread_setspecific"));
}

/* Each call passes through that library's malloc. */
SCENARIO(behind_a_counting_malloc) {
    beside_an_interposer();
    REQUIRE(calls("calls_of_malloc") > 100000);
}

/* A shared mapping of a file that was opened for reading can never be made writable. */
static int share_first_segment_of_libc(struct dl_phdr_info *module, size_t size, void *unused) {
    (void)size, (void)unused;
    if (!strstr(module->dlpi_name, "/libc.so")) return 0;
    const Elf64_Phdr *first = module->dlpi_phdr;
    while (first->p_type != PT_LOAD) first++;
    int file = open(module->dlpi_name, O_RDONLY), protection = PROT_READ | (first->p_flags & PF_X ? PROT_EXEC : 0);
    REQUIRE(mmap((void *)module->dlpi_addr, first->p_memsz, protection, MAP_SHARED | MAP_FIXED, file, 0) != MAP_FAILED);
    return 1;
}

SCENARIO(unwritable_symbols) {
    REQUIRE(dl_iterate_phdr(share_first_segment_of_libc, NULL) == 1);
    exchange_with_a_deep_bound_library();
    exchange_with_a_deep_bound_library();
    char *block = ((void *(*)(size_t))dlsym(dlopen("libc.so.6", RTLD_LAZY), "malloc"))(40);
    block = realloc(memset(block, 'g', 40), 400);
    REQUIRE(all_bytes(block, 40, 'g'));
    hold_on_stack(leak_all);
}
