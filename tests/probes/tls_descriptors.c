/* Thread-local storage that a library reaches by TLS descriptors. */
#include "scenario.h"

static double (*multiply_and_add)(long, double, double, double, double, double, double, double, double);

static void *use_storage(void *leaked_mib) {
    leak((intptr_t)leaked_mib);
    REQUIRE(multiply_and_add(0, 1, 2, 3, 4, 5, 6, 7, 8) == 98);
    return NULL;
}

static void use_in_threads(void) {
    for (intptr_t i = 0; i < 16; i++) join(spawn(use_storage, (void *)(i % 2 * 8)));
    use_storage(0);
}

SCENARIO(first_use_keeps_registers) {
    void *library = dlopen(getenv("TEST_DESCRIPTOR_LIBRARY"), RTLD_NOW);
    REQUIRE(library && (multiply_and_add = dlsym(library, "multiply_and_add")));
    hold_on_stack(use_in_threads);
}
