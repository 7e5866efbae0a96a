/* Letting old values of environment variables be reclaimed.
 *
 * glibc's `setenv` keeps every string that it ever made in a tree, so that an earlier result of
 * `getenv` stays valid and a repeated value costs nothing. The first few hundred distinct values
 * still go there, which covers nearly every program. Later ones are made here and given to
 * `putenv`, so they last only while something points to them. */
#include "wrap.h"
#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { LASTING_COUNT = 512, LASTING_BYTES = 256 << 10, FIRST_CAPACITY = 4096 };

/* Makes looking for a name and adding it one step, as glibc's own lock does; so all four calls take
 * it. Recursive, since a signal handler or the program's own `malloc` may come back here. */
static pthread_mutex_t lock = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

#define LOCKED(call)                 \
    (is_interposed() ? (call) : ({   \
        pthread_mutex_lock(&lock);   \
        int result = (call);         \
        pthread_mutex_unlock(&lock); \
        result;                      \
    }))

/* Another library that wraps one of the four must see each call as it was made, and may have a lock
 * of its own. All values are then left to it. */
static bool is_interposed(void);

/* The string `name=value`, before it is put together. */
struct variable {
    const char *name, *value;
    size_t name_length, size;
    uint64_t hash;
};

/* FNV-1a, through the terminating zero. */
static uint64_t hash_text(uint64_t hash, const char *text) {
    do hash = (hash ^ (unsigned char)*text) * 0x100000001b3;
    while (*text++);
    return hash;
}

static struct variable describe(const char *name, const char *value) {
    size_t name_length = strlen(name);
    uint64_t hash = hash_text(hash_text(0xcbf29ce484222325, name), value);
    return (struct variable){name, value, name_length, name_length + strlen(value) + 2, hash ^ hash >> 32};
}

static bool has_name(const char *string, const struct variable *variable) {
    return strncmp(string, variable->name, variable->name_length) == 0 && string[variable->name_length] == '=';
}

/* Not by `getenv`: a shell has its own, which reads other variables. */
static bool is_set(const struct variable *variable) {
    for (char **each = environ; each && *each; each++)
        if (has_name(*each, variable)) return true;
    return false;
}

/* Whether glibc has this value for good already, or may have it. */
static bool is_lasting(const struct variable *variable) {
    static uint64_t hashes[LASTING_COUNT];
    static size_t count, bytes;
    for (size_t i = 0; i < count; i++)
        if (hashes[i] == variable->hash) return true;
    if (count == LASTING_COUNT || bytes + variable->size > LASTING_BYTES) return false;
    hashes[count++] = variable->hash, bytes += variable->size;
    return true;
}

/* The strings made since the last collection, so that repeated values cost nothing even if no
 * collection ever comes. The addresses are inverted, which hides them from the collector.
 * The table is no block of the heap, since our own variables are not roots.
 *
 * Invariant: an entry's string exists while the heap's epoch is still the table's. The epoch
 * advances in the pause of every collection that reclaims. So a reader first reveals the address,
 * and then checks the epoch: an earlier collection fails the check, and a later one sees the address. */
static struct {
    struct entry {
        uint64_t hash;
        uintptr_t inverted;
    } *entries;
    size_t capacity, count, bytes_made;
    uint32_t epoch;
} recent;

static char *find_recent(const struct variable *variable) {
    if (recent.count == 0) return NULL;
    for (size_t i = variable->hash;; i++) {
        struct entry entry = recent.entries[i & (recent.capacity - 1)];
        if (!entry.inverted) return NULL;
        if (entry.hash != variable->hash) continue;
        char *string = (char *)~entry.inverted;
        __asm__ volatile("" : "+r"(string) : : "memory");
        if (cgc_heap_epoch() != recent.epoch) return NULL;
        if (has_name(string, variable) && strcmp(string + variable->name_length + 1, variable->value) == 0)
            return string;
    }
}

static void insert(struct entry *entries, size_t capacity, struct entry entry) {
    size_t i = entry.hash;
    while (entries[i & (capacity - 1)].inverted) i++;
    entries[i & (capacity - 1)] = entry;
}

static void unmap_entries(void) {
    if (recent.entries) cgc_syscall4(SYS_munmap, (long)recent.entries, recent.capacity * sizeof(struct entry), 0, 0);
}

/* Whether the table stays at most half full with one more entry. It may only grow to a small
 * share of the strings, most of which never come again. */
static bool make_room(void) {
    if (recent.count < recent.capacity / 2) return true;
    size_t capacity = 2 * recent.capacity ?: FIRST_CAPACITY;
    if (recent.capacity && capacity * sizeof(struct entry) > recent.bytes_made / 4) return false;
    long mapped = cgc_syscall(SYS_mmap, 0, capacity * sizeof(struct entry), PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapped < 0) return false;
    struct entry *entries = (struct entry *)mapped;
    for (size_t i = 0; i < recent.capacity; i++)
        if (recent.entries[i].inverted) insert(entries, capacity, recent.entries[i]);
    unmap_entries();
    recent.entries = entries, recent.capacity = capacity;
    return true;
}

static char *make_string(const struct variable *variable) {
    uint32_t epoch = cgc_heap_epoch();
    if (epoch != recent.epoch) {
        unmap_entries();
        recent = (__typeof__(recent)){.epoch = epoch};
    }
    char *string = malloc(variable->size);
    if (!string) return NULL;
    memcpy(string, variable->name, variable->name_length);
    string[variable->name_length] = '=';
    memcpy(string + variable->name_length + 1, variable->value, variable->size - variable->name_length - 1);
    recent.bytes_made += variable->size;
    if (make_room()) {
        insert(recent.entries, recent.capacity, (struct entry){variable->hash, ~(uintptr_t)string});
        recent.count++;
    }
    return string;
}

WRAP(int, putenv, char *string) { return LOCKED(NEXT(putenv)(string)); }
WRAP(int, unsetenv, const char *name) { return LOCKED(NEXT(unsetenv)(name)); }
WRAP(int, clearenv, void) { return LOCKED(NEXT(clearenv)()); }

WRAP(int, setenv, const char *name, const char *value, int replace) {
    /* In a sandbox nothing is reclaimed, and the table could not be mapped. */
    if (!name || !*name || strchr(name, '=') || !value || is_interposed() || cgc_is_sandboxed())
        return LOCKED(NEXT(setenv)(name, value, replace));
    struct variable variable = describe(name, value);
    int error = errno;
    pthread_mutex_lock(&lock);
    bool changes = replace || !is_set(&variable);
    char *string = changes && !is_lasting(&variable) ? find_recent(&variable) ?: make_string(&variable) : NULL;
    /* Short of memory for our own string, glibc may still manage. */
    errno = error;
    int result = string ? NEXT(putenv)(string) : NEXT(setenv)(name, value, replace);
    pthread_mutex_unlock(&lock);
    return result;
}

static bool is_interposed(void) {
    return IS_INTERPOSED(setenv) || IS_INTERPOSED(putenv) || IS_INTERPOSED(unsetenv) || IS_INTERPOSED(clearenv);
}
