/* A library for the tests of binding. With -DDEPENDENCY it is the one that the other needs. */
#include "case.h"
#include <dlfcn.h>
#include <time.h>

#ifdef DEPENDENCY

char *dependency_make(void) { return malloc(40); }
void dependency_take(char *block) { free(block); }

#else

char *dependency_make(void);
void dependency_take(char *block);

/* Each block crosses between this library's binding and libc's. */
static char *from_constructor;
__attribute__((constructor)) static void load(void) { free(strdup("x")), from_constructor = malloc(40); }

char *made_by_constructor(void) { return from_constructor; }
char *make(void) { return malloc(40); }
void take(char *block) { free(block); }
char *make_in_dependency(void) { return dependency_make(); }
void take_in_dependency(char *block) { dependency_take(block); }
void *(*const stored_malloc)(size_t) = malloc;
void (*const stored_free)(void *) = free;

int rand(void) { return -1; }
int call_rand(void) { return rand(); }

/* Neither of these may end in a tail call, or the loader would take the program for the caller. */
void *find(void *handle, const char *name) {
    void *found = dlsym(handle, name);
    escape(found);
    return found;
}

void *open_here(const char *name, int mode) {
    void *library = dlopen(name, mode);
    escape(library);
    return library;
}

int make_timer(struct sigevent *event, timer_t *timer) { return timer_create(CLOCK_MONOTONIC, event, timer); }

pthread_t start_thread(void *(*body)(void *)) { return spawn(body, NULL); }
void join_thread(pthread_t thread) { REQUIRE(pthread_join(thread, NULL) == 0); }

void *new_key_value(void) {
    pthread_key_t key;
    REQUIRE(pthread_key_create(&key, NULL) == 0);
    return pthread_getspecific(key);
}

#ifdef OWN_MALLOC
char own_heap[4096] __attribute__((aligned(16)));
void *malloc(size_t size) {
    static size_t used;
    return own_heap + (used += (size + 15) & -16);
}
void free(void *block) { (void)block; }
#endif

#endif
