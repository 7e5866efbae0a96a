/* What the stand-ins for the allocators have in common. */
#include "allocators.h"
#include <string.h>
#include <unistd.h>

void cgc_alias(struct cgc_rebinding *plan, const char *name, const char *export) {
    cgc_stand_in(plan, name, cgc_lookup(cgc_preloaded_module(), export, NULL));
}

bool cgc_is_set(const char *variable) {
    size_t length = strlen(variable);
    for (char **each = environ; each && *each; each++)
        if (strncmp(*each, variable, length) == 0 && (*each)[length] == '=') return (*each)[length + 1];
    return false;
}

void *cgc_resize(void *block, size_t size, const void *site, size_t alignment, bool zeroed) {
    enum { MALLOC_ALIGNMENT = 16 };
    /* A program may have asked for this size, and count on keeping as much. */
    size_t good = cgc_good_size(size, alignment) ?: SIZE_MAX, old = block ? cgc_usable_size(block) : 0,
           kept = good < old ? good : old;
    char *new = block;
    /* New pages are zero without being touched. */
    if (alignment <= MALLOC_ALIGNMENT && !(zeroed && good / 2 > old)) {
        new = cgc_reallocate(block, good, site);
    } else if (good > old || good < old / 2 || (uintptr_t)block & (alignment - 1)) {
        new = cgc_allocate(size, site, alignment, zeroed);
        if (new && block) memcpy(new, block, kept), cgc_free(block);
        return new;
    }
    if (new && zeroed) memset(new + kept, 0, cgc_usable_size(new) - kept);
    return new;
}
