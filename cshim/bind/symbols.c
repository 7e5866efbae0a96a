/* Looking names up in a module's dynamic symbol table. Unlike `dlsym`, this takes no lock, does not
 * allocate, leaves `dlerror` alone and cannot be interposed. It calls nothing, not even `strcmp`,
 * since it is how such functions are found. */
#include "bind.h"
#include <stddef.h>

enum { HIDDEN_VERSION = 0x8000 };

struct gnu_hash {
    uint32_t bucket_count, first_symbol, filter_words, filter_shift;
    uint64_t filter[];
};

static uintptr_t distance(uintptr_t a, uintptr_t b) { return a > b ? a - b : b - a; }

/* The loader adds the bias to these addresses only where the dynamic section is writable. */
static void *address_in(const struct link_map *module, const Elf64_Dyn *entry) {
    uintptr_t given = entry->d_un.d_ptr, biased = given + module->l_addr, inside = (uintptr_t)entry;
    return (void *)(distance(given, inside) < distance(biased, inside) ? given : biased);
}

struct cgc_symbols cgc_symbols_of(const struct link_map *module) {
    struct cgc_symbols table = {.module = module};
    const Elf64_Dyn *soname = NULL;
    for (const Elf64_Dyn *entry = module->l_ld; entry && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == DT_SYMTAB) table.entries = address_in(module, entry);
        if (entry->d_tag == DT_STRTAB) table.names = address_in(module, entry);
        if (entry->d_tag == DT_VERSYM) table.versions = address_in(module, entry);
        /* The loader never adds the bias to this one. */
        if (entry->d_tag == DT_VERDEF) table.version_definitions = (const void *)(module->l_addr + entry->d_un.d_ptr);
        if (entry->d_tag == DT_GNU_HASH) table.gnu_hash = address_in(module, entry);
        if (entry->d_tag == DT_HASH) table.sysv_hash = address_in(module, entry);
        if (entry->d_tag == DT_SONAME) soname = entry;
    }
    table.soname = soname ? table.names + soname->d_un.d_val : "";
    return table;
}

struct cgc_relocations cgc_relocations_of(const struct link_map *module, bool of_plt) {
    const Elf64_Rela *first = NULL;
    size_t count = 0, relative = 0;
    for (const Elf64_Dyn *entry = module->l_ld; entry && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == (of_plt ? DT_JMPREL : DT_RELA)) first = address_in(module, entry);
        if (entry->d_tag == (of_plt ? DT_PLTRELSZ : DT_RELASZ)) count = entry->d_un.d_val / sizeof *first;
        if (entry->d_tag == DT_RELACOUNT && !of_plt) relative = entry->d_un.d_val;
    }
    return first ? (struct cgc_relocations){first + relative, first + count} : (struct cgc_relocations){0};
}

bool cgc_same_name(const char *one, const char *other) {
    while (*one && *one == *other) one++, other++;
    return *one == *other;
}

static bool defines(const struct cgc_symbols *table, uint32_t index, const char *name) {
    const Elf64_Sym *entry = &table->entries[index];
    return entry->st_shndx != SHN_UNDEF && ELF64_ST_BIND(entry->st_info) != STB_LOCAL &&
           cgc_same_name(table->names + entry->st_name, name);
}

static const uint32_t *buckets_of(const struct gnu_hash *header) {
    return (const uint32_t *)(header->filter + header->filter_words);
}

/* A symbol's hash, whose lowest bit instead tells that it is the last in its bucket. */
static uint32_t chain_word(const struct gnu_hash *header, uint32_t index) {
    return buckets_of(header)[header->bucket_count + index - header->first_symbol];
}

static uint32_t search_gnu(const struct cgc_symbols *table, const char *name, uint32_t previous) {
    const struct gnu_hash *header = (const void *)table->gnu_hash;
    if (!header->bucket_count) return 0;
    uint32_t hash = 5381;
    for (const char *each = name; *each; each++) hash = hash * 33 + (unsigned char)*each;
    if (!(header->filter[hash / 64 & (header->filter_words - 1)] >> hash % 64 & 1)) return 0;
    for (uint32_t index = buckets_of(header)[hash % header->bucket_count]; index; index++) {
        uint32_t word = chain_word(header, index);
        if (index > previous && (word | 1) == (hash | 1) && defines(table, index, name)) return index;
        if (word & 1) break;
    }
    return 0;
}

static uint32_t search_sysv(const struct cgc_symbols *table, const char *name, uint32_t previous) {
    uint32_t bucket_count = table->sysv_hash[0], hash = 0;
    const uint32_t *buckets = table->sysv_hash + 2, *chains = buckets + bucket_count;
    if (!bucket_count) return 0;
    for (const char *each = name; *each; each++) {
        hash = (hash << 4) + (unsigned char)*each;
        hash = (hash ^ (hash >> 24 & 0xf0)) & 0x0fffffff;
    }
    uint32_t index = previous ? chains[previous] : buckets[hash % bucket_count];
    while (index && !defines(table, index, name)) index = chains[index];
    return index;
}

Elf64_Sym *cgc_definition(const struct cgc_symbols *table, const char *name, const Elf64_Sym *previous) {
    uint32_t index = previous ? previous - table->entries : 0;
    index = table->gnu_hash ? search_gnu(table, name, index) : table->sysv_hash ? search_sysv(table, name, index) : 0;
    return index ? &table->entries[index] : NULL;
}

uint32_t cgc_symbol_count(const struct cgc_symbols *table) {
    if (!table->gnu_hash) return table->sysv_hash ? table->sysv_hash[1] : 0;
    const struct gnu_hash *header = (const void *)table->gnu_hash;
    uint32_t last = 0;
    for (uint32_t bucket = header->bucket_count; bucket && !last;) last = buckets_of(header)[--bucket];
    if (!last) return header->first_symbol;
    while (!(chain_word(header, last) & 1)) last++;
    return last + 1;
}

const char *cgc_version_of(const struct cgc_symbols *table, const Elf64_Sym *definition) {
    Elf64_Half index = table->versions ? table->versions[definition - table->entries] & ~HIDDEN_VERSION : 0;
    const Elf64_Verdef *version = index > VER_NDX_GLOBAL ? table->version_definitions : NULL;
    while (version && version->vd_ndx != index)
        version = version->vd_next ? (const void *)((const char *)version + version->vd_next) : NULL;
    return version ? table->names + ((const Elf64_Verdaux *)((const char *)version + version->vd_aux))->vda_name : NULL;
}

bool cgc_is_hidden_version(const struct cgc_symbols *table, const Elf64_Sym *definition) {
    return table->versions && table->versions[definition - table->entries] & HIDDEN_VERSION;
}

static bool has_version(const struct cgc_symbols *table, const Elf64_Sym *definition, const char *wanted) {
    const char *version = wanted ? cgc_version_of(table, definition) : NULL;
    return version ? cgc_same_name(version, wanted) : !cgc_is_hidden_version(table, definition);
}

void *cgc_lookup(const struct link_map *module, const char *name, const char *version) {
    if (!module) return NULL;
    struct cgc_symbols table = cgc_symbols_of(module);
    for (const Elf64_Sym *entry = NULL; (entry = cgc_definition(&table, name, entry));) {
        if (!has_version(&table, entry, version)) continue;
        void *address = (void *)(module->l_addr + __atomic_load_n(&entry->st_value, __ATOMIC_ACQUIRE));
        /* An indirect function picks the code that suits the processor. */
        return ELF64_ST_TYPE(entry->st_info) == STT_GNU_IFUNC ? ((void *(*)(void))address)() : address;
    }
    return NULL;
}
