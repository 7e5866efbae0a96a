/* Self-checking object graphs. A node never changes once built, and every reference records which
 * node it must lead to, so a block that was reclaimed or handed out twice cannot pass for it. */
#ifndef GRAPH_H
#define GRAPH_H
#include "probe.h"

enum shape { PLAIN, INTERIOR, PAST_THE_END, ONE_BASED, LOW_TAG, TOP_TAG, UNALIGNED, SHAPES };

/* The address is in `bytes`, at offset 3 if UNALIGNED and else at 0. An id of 0 means no node. */
struct reference {
    unsigned char bytes[11], shape;
    uint32_t size;
    uint64_t id;
};

enum { CHILDREN = 2, TALLEST = 4 };

struct node {
    uint64_t id;
    struct node *self; /* makes every piece of garbage a cycle */
    int height;
    uint32_t size;
    struct reference children[CHILDREN];
    unsigned char payload[];
};

static __thread uint64_t random_state;
static size_t below(size_t bound) { return next_random(&random_state) % bound; }

static uintptr_t disguise(const struct reference *reference) {
    const uintptr_t added[SHAPES] = {[INTERIOR] = reference->size / 2,
                                     [PAST_THE_END] = reference->size,
                                     [ONE_BASED] = -8,
                                     [LOW_TAG] = 5,
                                     [TOP_TAG] = 0xFFFCul << 48};
    return added[reference->shape];
}

static void refer_to(struct node *node, enum shape shape, struct reference *reference) {
    *reference = (struct reference){.shape = shape, .size = node->size, .id = node->id};
    uintptr_t word = (uintptr_t)node + disguise(reference);
    memcpy(reference->bytes + (shape == UNALIGNED ? 3 : 0), &word, sizeof word);
    /* The plain pointer lasts until the disguised one is whole. */
    escape(reference), escape(node);
}

static struct node *follow(const struct reference *reference) {
    uintptr_t word;
    memcpy(&word, reference->bytes + (reference->shape == UNALIGNED ? 3 : 0), sizeof word);
    struct node *node = (struct node *)(word - disguise(reference));
    REQUIRE(node->id == reference->id && node->self == node && node->size == reference->size);
    return node;
}

static void check(const struct reference *reference) {
    if (!reference->id) return;
    struct node *node = follow(reference);
    REQUIRE(all_bytes(node->payload, node->size - sizeof *node, node->id >> 8));
    for (int i = 0; i < CHILDREN; i++) check(&node->children[i]);
}

static void *allocate_somehow(size_t size) {
    switch (below(8)) {
    case 0: return calloc(1, size);
    case 1: return aligned_alloc(32 << below(6), size);
    case 2: return realloc(opaque(malloc(1 + below(2 * size))), size);
    default: return malloc(size);
    }
}

/* Adopts those candidates that are not too tall, which bounds what any root keeps alive. */
static struct reference build(const struct reference *candidates[CHILDREN]) {
    size_t size = sizeof(struct node) + below(below(500) ? 400 : 200000);
    struct node *node = allocate_somehow(size);
    REQUIRE(node);
    *node = (struct node){.id = next_random(&random_state) | 1, .self = node, .size = size};
    memset(node->payload, node->id >> 8, size - sizeof *node);
    for (int i = 0; i < CHILDREN; i++) {
        struct node *child = candidates[i]->id ? follow(candidates[i]) : NULL;
        if (!child || child->height == TALLEST) continue;
        refer_to(child, below(SHAPES), &node->children[i]);
        if (child->height >= node->height) node->height = child->height + 1;
    }
    /* Roots get copied, and a copy could split an unaligned address between two registers. */
    struct reference root;
    refer_to(node, below(UNALIGNED), &root);
    return root;
}

#endif
