/* Reading the loader's whole list of modules without its lock, for a glibc before 2.35.
 *
 * `dl_iterate_phdr` will not do: a stopped thread may hold its lock, a forked child may never get
 * it, and its holder may be waiting for `malloc`.
 *
 * Invariant: nothing read from an entry is used unless the entry was still linked afterwards.
 * `dlclose` unmaps a module, then unlinks its entry, and only then frees that. So such an entry held
 * no other data when it was read, and a freed one is still readable memory of the heap. The module's
 * own memory is read only if the caller is using it, or it is one that stays. */
#include "../shim.h"
#include "bind.h"

extern const Elf64_Ehdr __ehdr_start __attribute__((visibility("hidden")));
extern const char _end[] __attribute__((visibility("hidden")));

enum { ATTEMPTS = 8, SEARCHED_WORDS = 136 };

#define LOAD(place) __atomic_load_n(&(place), __ATOMIC_ACQUIRE)

/* Copies what it needs of `entry` to `state`, and tells whether this is the entry that is sought. */
typedef bool matcher(const struct link_map *entry, void *state);

static bool is_linked(const struct link_map *previous, const struct link_map *entry) {
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
    return !previous || (LOAD(entry->l_prev) == previous && LOAD(previous->l_next) == entry);
}

static const struct link_map *search(matcher *matches, void *state) {
    const struct link_map *previous = NULL, *entry = _r_debug.r_map;
    for (int attempt = 0; entry && attempt < ATTEMPTS;) {
        bool is_sought = matches(entry, state);
        const struct link_map *next = LOAD(entry->l_next);
        if (!is_linked(previous, entry)) previous = NULL, entry = _r_debug.r_map, attempt++;
        else if (is_sought) return entry;
        else previous = entry, entry = next;
    }
    return NULL;
}

/* ---- The private part of an entry ---- */

/* Two runs of fields whose order is the same from 2.17 to 2.34, though their place is not. */
struct headers {
    const Elf64_Phdr *first;
    uintptr_t entry_point;
    Elf64_Half count;
};

struct bounds {
    uintptr_t start, end;
};

/* Where those lie, in words. */
static _Atomic unsigned headers_at, bounds_at;

static bool is_ours(const struct link_map *entry, __attribute__((unused)) void *state) {
    return entry->l_ld == _DYNAMIC;
}

/* Finds the fields in this library's own entry, by the values that they must have there. */
static bool knows_fields(void) {
    if (headers_at && bounds_at) return true;
    const uintptr_t *words = (const void *)search(is_ours, NULL), start = (uintptr_t)&__ehdr_start;
    for (unsigned i = 0; words && i < SEARCHED_WORDS && !(headers_at && bounds_at); i++) {
        if (words[i] == start + __ehdr_start.e_phoff && (Elf64_Half)words[i + 2] == __ehdr_start.e_phnum)
            headers_at = i;
        if (words[i] == start && words[i + 1] - (uintptr_t)_end < PAGE) bounds_at = i;
    }
    return headers_at && bounds_at;
}

const Elf64_Phdr *cgc_segments_of(const struct link_map *module, unsigned *count) {
    if (!knows_fields()) return NULL;
    const struct headers *headers = (const void *)((const uintptr_t *)module + headers_at);
    return *count = headers->count, headers->first;
}

/* ---- The module at an address ---- */

struct query {
    uintptr_t address;
    struct bounds bounds;
};

static bool spans(const struct link_map *entry, void *state) {
    struct query *query = state;
    query->bounds = *(const struct bounds *)((const uintptr_t *)entry + bounds_at);
    return query->address >= query->bounds.start && query->address < query->bounds.end;
}

int cgc_find_object_in_list(const void *address, struct cgc_object *found) {
    struct query query = {.address = (uintptr_t)address};
    const struct link_map *module = knows_fields() ? search(spans, &query) : NULL;
    /* A stopped thread may have unmapped a module that it has yet to unlink. */
    if (!module || (LOAD(_r_debug.r_state) == RT_DELETE && !cgc_came_with_program(module))) return -1;
    *found = (struct cgc_object){.start = query.bounds.start, .end = query.bounds.end, .module = module};
    unsigned count = 0;
    for (const Elf64_Phdr *segment = cgc_segments_of(module, &count); segment && count--; segment++)
        if (segment->p_type == PT_GNU_EH_FRAME) found->eh_frame_header = module->l_addr + segment->p_vaddr;
    return 0;
}

/* ---- glibc's own libraries ---- */

/* The file of `libNAME.so.N` has that name, or else `libNAME-2.N.so`. */
static bool is_file_of(const struct link_map *entry, void *state) {
    const char *soname = state, *path = LOAD(entry->l_name), *file = path;
    if (!path || !is_linked(LOAD(entry->l_prev), entry)) return false;
    while (*path)
        if (*path++ == '/') file = path;
    while (*soname != '.' && *file == *soname) file++, soname++;
    return *soname == '.' && (cgc_same_name(file, soname) || __builtin_strncmp(file, "-2.", 3) == 0);
}

const struct link_map *cgc_search_for_library(const char *soname) { return search(is_file_of, (void *)soname); }
