/* Where glibc keeps its lists of threads, from the descriptions that it publishes for debuggers.
 * They are looked up by name, so the library still loads on a glibc that lacks them. */
#include "bind/bind.h"
#include <stddef.h>

/* A description is a size in bits, a count, and an offset. */
enum { OFFSET = 2 };

/* Mirrors `Layout` in src/os/glibc.rs. */
struct layout {
    char *used_stacks, *user_stacks, *cached_stacks;
    size_t link_offset, id_offset, block_bytes, static_tls_bytes;
};

bool cgc_glibc_layout(struct layout *layout) {
    const uint32_t *used_list = cgc_glibc_symbol("_thread_db_rtld_global__dl_stack_used"),
                   *user_list = cgc_glibc_symbol("_thread_db_rtld_global__dl_stack_user"),
                   *link = cgc_glibc_symbol("_thread_db_pthread_list"), *id = cgc_glibc_symbol("_thread_db_pthread_tid"),
                   *block_bytes = cgc_glibc_symbol("_thread_db_sizeof_pthread");
    char *const *loader_state = cgc_glibc_symbol("__nptl_rtld_global");
    void (*get_static_tls)(size_t *size, size_t *alignment) = cgc_glibc_symbol("_dl_get_tls_static_info");
    if (!used_list || !user_list || !link || !id || !block_bytes || !loader_state || !get_static_tls) return false;
    size_t size, alignment;
    get_static_tls(&size, &alignment);
    char *used = *loader_state + used_list[OFFSET], *user = *loader_state + user_list[OFFSET];
    *layout = (struct layout){
        .used_stacks = used,
        .user_stacks = user,
        /* Not published, but the next of three lists; entries are checked before they are trusted. */
        .cached_stacks = user + (user - used),
        .link_offset = link[OFFSET],
        .id_offset = id[OFFSET],
        .block_bytes = *block_bytes,
        .static_tls_bytes = (size + alignment - 1) / alignment * alignment,
    };
    return true;
}
