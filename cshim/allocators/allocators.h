/* C++'s `new` and `delete`, and the calls of jemalloc, tcmalloc and mimalloc, served from our heap.
 *
 * None of them is exported; see bind/rebind.h. What only the library can do, such as a heap that is
 * destroyed as a whole, is left to it. So every stand-in that takes a block takes the library's too. */
#ifndef CGC_ALLOCATORS_H
#define CGC_ALLOCATORS_H

#include "../bind/rebind.h"
#include "../shim.h"

#pragma GCC visibility push(hidden)

/* Where a function's return address is. That makes its caller the origin of a block, and still
 * allows a tail call. */
#define CALL_SITE ((const char *)__builtin_dwarf_cfa() - sizeof(void *))

/* ---- libraries.c ---- */

/* Does nothing unless the module is one of the allocators or a C++ runtime. */
void cgc_serve_allocator(const struct cgc_symbols *library);

/* ---- common.c ---- */

/* Whether the environment has a value for it. */
bool cgc_is_set(const char *variable);
/* Makes another `name` for one of our exports. */
void cgc_alias(struct cgc_rebinding *plan, const char *name, const char *export);
/* `realloc` for our blocks and NULL, which keeps an alignment, may zero what it adds, and never frees. */
void *cgc_resize(void *block, size_t size, const void *site, size_t alignment, bool zeroed);

static inline bool cgc_is_foreign(const void *block) { return block && !cgc_is_in_heap(block); }

/* A size that overflows is one that cannot be had. */
static inline size_t cgc_product(size_t count, size_t size) {
    return __builtin_mul_overflow(count, size, &size) ? SIZE_MAX : size;
}

/* ---- operators.c ---- */

/* For libstdc++ and libc++, and for an allocator. */
void cgc_serve_runtime(const struct cgc_symbols *library);
void cgc_plan_operators(struct cgc_rebinding *plan);
/* `new` for `site`. */
void *cgc_new_at(size_t size, const void *site, size_t alignment, bool throws);
/* The four forms of `new`. */
void *cgc_new(size_t size), *cgc_new_aligned(size_t size, size_t alignment);
void *cgc_new_nothrow(size_t size), *cgc_new_aligned_nothrow(size_t size, size_t alignment);

/* ---- jemalloc.c, tcmalloc.c, mimalloc.c ---- */

void cgc_plan_jemalloc(struct cgc_rebinding *plan), cgc_plan_tcmalloc(struct cgc_rebinding *plan),
    cgc_plan_mimalloc(struct cgc_rebinding *plan);

/* The alignment in the flags of `mallocx` and its kin. */
static inline size_t cgc_alignment_in(int flags) { return (size_t)1 << (flags & 0x3f); }

#pragma GCC visibility pop

#endif
