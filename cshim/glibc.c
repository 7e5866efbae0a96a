/* Where glibc keeps its lists of threads, from the descriptions that it publishes for debuggers.
 * The symbols are weak, so the library still loads on a glibc that lacks them. */
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define FROM_GLIBC extern __attribute__((weak, visibility("default")))

/* A description is a size in bits, a count, and an offset. */
enum { OFFSET = 2 };
FROM_GLIBC const uint32_t _thread_db_rtld_global__dl_stack_used[3], _thread_db_rtld_global__dl_stack_user[3],
    _thread_db_pthread_list[3], _thread_db_pthread_tid[3], _thread_db_sizeof_pthread;
FROM_GLIBC char *__nptl_rtld_global;
FROM_GLIBC void _dl_get_tls_static_info(size_t *size, size_t *alignment);

/* Mirrors `Layout` in src/os/glibc.rs. */
struct layout {
    char *used_stacks, *user_stacks, *cached_stacks;
    size_t link_offset, id_offset, block_bytes, static_tls_bytes;
};

bool cgc_glibc_layout(struct layout *layout) {
    if (!_thread_db_rtld_global__dl_stack_used || !_thread_db_rtld_global__dl_stack_user || !_thread_db_pthread_list ||
        !_thread_db_pthread_tid || !&_thread_db_sizeof_pthread || !&__nptl_rtld_global || !_dl_get_tls_static_info)
        return false;
    size_t size, alignment;
    _dl_get_tls_static_info(&size, &alignment);
    char *used = __nptl_rtld_global + _thread_db_rtld_global__dl_stack_used[OFFSET];
    char *user = __nptl_rtld_global + _thread_db_rtld_global__dl_stack_user[OFFSET];
    *layout = (struct layout){
        .used_stacks = used,
        .user_stacks = user,
        /* Not published, but the next of three lists; entries are checked before they are trusted. */
        .cached_stacks = user + (user - used),
        .link_offset = _thread_db_pthread_list[OFFSET],
        .id_offset = _thread_db_pthread_tid[OFFSET],
        .block_bytes = _thread_db_sizeof_pthread,
        .static_tls_bytes = (size + alignment - 1) / alignment * alignment,
    };
    return true;
}
