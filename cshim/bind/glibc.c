/* What glibc knows of threads: whether there are several, and where it lists them. Everything is
 * looked up by name, so the library loads on a glibc that lacks it. */
#include "../arch/arch.h"
#include "bind.h"
#include <gnu/lib-names.h>

bool cgc_has_namespaces;

/* Before 2.32 the answer is a flag in each control block, by which glibc's own `fork` and locks go. */
bool cgc_is_single_threaded(void) {
    static const char absent;
    static const volatile char *_Atomic known;
    const volatile char *flag = known;
    if (!flag) {
        /* The executable may hold a copy, which is then the one that glibc writes. */
        const char *name = "__libc_single_threaded";
        const char *in_libc = cgc_lookup(cgc_libc(), name, NULL);
        known = flag = in_libc ? cgc_lookup(_r_debug.r_map, name, NULL) ?: in_libc : &absent;
    }
    return flag != &absent ? *flag : !*(const volatile int *)(cgc_control_block() + CGC_OLD_MULTIPLE_THREADS);
}

/* Before 2.34 a thread is not in the lists until libpthread has started. */
static bool is_thread_listed(void) {
    return !cgc_is_libc_split() || *(const volatile uintptr_t *)(cgc_control_block() + CGC_OLD_LINK);
}

const struct link_map *cgc_libpthread(void) {
    /* It is never unloaded. */
    static const struct link_map *_Atomic libpthread;
    if (!libpthread && is_thread_listed()) libpthread = cgc_search_for_library(LIBPTHREAD_SO);
    return libpthread;
}

/* Mirrors `Layout` in src/os/glibc.rs. */
struct layout {
    char *lists[3];
    size_t link_offset, id_offset, block_bytes, static_tls_bytes;
    bool is_published, is_cache_known;
};

/* Whether the cases have been run on this release or a later one. */
static bool is_tested_release(void) {
    enum { NEWEST_TESTED = 44 };
    const char *(*version)(void) = cgc_glibc_symbol("gnu_get_libc_version");
    const char *text = version ? version() : "";
    if (text[0] != '2' || text[1] != '.') return false;
    unsigned minor = 0;
    for (text += 2; *text >= '0' && *text <= '9'; text++) minor = minor * 10 + (*text - '0');
    /* What is on its way to the next release has a third number. */
    return minor + (*text == '.') <= NEWEST_TESTED;
}

/* From the descriptions that glibc has published for debuggers since 2.34. */
static bool read_descriptions(struct layout *layout) {
    /* A description is a size in bits, a count, and an offset. */
    enum { OFFSET = 2 };
    const uint32_t *used_list = cgc_glibc_symbol("_thread_db_rtld_global__dl_stack_used"),
                   *user_list = cgc_glibc_symbol("_thread_db_rtld_global__dl_stack_user"),
                   *link = cgc_glibc_symbol("_thread_db_pthread_list"),
                   *id = cgc_glibc_symbol("_thread_db_pthread_tid"),
                   *block_bytes = cgc_glibc_symbol("_thread_db_sizeof_pthread");
    char *const *loader_state = cgc_glibc_symbol("__nptl_rtld_global");
    if (!used_list || !user_list || !link || !id || !block_bytes || !loader_state) return false;
    char *used = *loader_state + used_list[OFFSET], *user = *loader_state + user_list[OFFSET];
    *layout = (struct layout){
        /* The cache is not published, but the next of three lists; entries are checked before they are trusted. */
        .lists = {used, user, user + (user - used)},
        .link_offset = link[OFFSET],
        .id_offset = id[OFFSET],
        .block_bytes = *block_bytes,
        .is_published = true,
        .is_cache_known = is_tested_release(),
    };
    return true;
}

/* Leaves the lists out if they are not published. */
bool cgc_glibc_layout(struct layout *layout) {
    void (*get_static_tls)(size_t *size, size_t *alignment) = cgc_glibc_symbol("_dl_get_tls_static_info");
    if (!get_static_tls) return false;
    if (!read_descriptions(layout)) {
        if (!cgc_is_libc_split()) return false;
        *layout =
            (struct layout){.link_offset = CGC_OLD_LINK, .id_offset = CGC_OLD_ID, .block_bytes = CGC_OLD_BLOCK_BYTES};
    }
    size_t size, alignment;
    get_static_tls(&size, &alignment);
    layout->static_tls_bytes = (size + alignment - 1) / alignment * alignment;
    return true;
}

static struct cgc_extent variables_of(const struct link_map *module) {
    struct cgc_extent variables = {0, 0};
    unsigned count = 0;
    for (const Elf64_Phdr *segment = module ? cgc_segments_of(module, &count) : NULL; segment && count--; segment++) {
        uintptr_t start = module->l_addr + segment->p_vaddr;
        if (segment->p_type == PT_LOAD && segment->p_flags & PF_W)
            variables = (struct cgc_extent){start, start + segment->p_memsz};
    }
    return variables;
}

/* Where the heads of unpublished lists lie: in libpthread, and in 2.33 two of them in the loader. */
void cgc_places_of_thread_lists(struct cgc_extent places[2]) {
    places[0] = variables_of(cgc_libpthread()), places[1] = variables_of(cgc_loader());
}

/* The libpthread of a `dlmopen` namespace links the loading thread into its own list, which breaks ours. */
bool cgc_are_old_lists_broken(void) { return __atomic_load_n(&cgc_has_namespaces, __ATOMIC_SEQ_CST); }

bool cgc_are_old_lists_in_use(void) { return !cgc_is_single_threaded() && !cgc_are_old_lists_broken(); }

static _Atomic bool has_unproved_calls;

/* A program's inline call is its own affair, but every program counts on glibc's. */
void cgc_note_unproved_call(uintptr_t site) {
    struct cgc_object found;
    if (cgc_find_object((const void *)site, &found) == 0 && cgc_is_glibc(found.module)) has_unproved_calls = true;
}

bool cgc_has_unproved_calls(void) { return has_unproved_calls; }
