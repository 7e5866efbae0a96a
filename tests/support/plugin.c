/* A library for tests to dlopen: it keeps pointers in its globals and its thread-local storage,
 * and allocates while the loader's lock is held. */
#include "case.h"

static char *globals[VICTIMS], *volatile from_constructor;
static __thread char *locals[VICTIMS];

char **global_slots(void) { return globals; }
char **thread_slots(void) { return locals; }

__attribute__((constructor)) static void load(void) {
    from_constructor = victim(7);
    for (int i = 0; i < 256; i++) escape(malloc(1024));
    const char *hook = getenv("TEST_PLUGIN_CALLS");
    if (hook) ((void (*)(void))strtoul(hook, NULL, 0))();
}

__attribute__((destructor)) static void unload(void) { REQUIRE(intact(from_constructor, 7)); }
