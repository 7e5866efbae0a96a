/* Builds a binary tree, and between the two children of every node builds a third subtree that it
 * discards. Lifetimes range from a few allocations to a whole round, and nothing is mutated. */
#include "workload.h"

enum { DEPTH = 11 };
enum { LEFT, RIGHT, LABEL, NODE_FIELDS };

static void release_tree(value tree) {
    if (!MUST_RELEASE || tree == NIL) return;
    release_tree(field(tree, LEFT));
    release_tree(field(tree, RIGHT));
    release(tree, NODE_FIELDS);
}

static value build(int depth, uint64_t seed) {
    if (depth == 0) return TUPLE(NIL, NIL, number(seed));
    value left = build(depth - 1, mix(seed, LEFT));
    hold(&left);

    value discarded = build(depth - 1, mix(seed, LABEL));
    value label = number(mix(field(discarded, LABEL), field(left, LABEL)));
    release_tree(discarded);
    safe_point();

    value right = build(depth - 1, mix(seed, RIGHT));
    let_go(1);
    return TUPLE(left, right, label);
}

static uint64_t mix_tree(uint64_t checksum, value tree) {
    if (tree == NIL) return checksum;
    checksum = mix_tree(mix(checksum, field(tree, LABEL)), field(tree, LEFT));
    return mix_tree(checksum, field(tree, RIGHT));
}

uint64_t workload_trees(long rounds) {
    uint64_t checksum = 0;
    for (long round = 0; round < rounds; round++) {
        value tree = build(DEPTH, round);
        checksum = mix_tree(checksum, tree);
        release_tree(tree);
    }
    return checksum;
}
