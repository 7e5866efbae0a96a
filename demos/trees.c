/* A symbol-table builder from the days when a compiler ran once and exited, so nothing is ever
 * freed. Then someone put it in a loop. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { UNITS = 6000, NAMES_PER_UNIT = 500 };

struct symbol {
    char *name;
    long uses;
    struct symbol *left, *right;
};

static void *xcalloc(size_t size) {
    void *block = calloc(1, size);
    if (!block) perror("trees"), exit(1);
    return block;
}

static void use(struct symbol **tree, const char *name) {
    int order;
    while (*tree && (order = strcmp(name, (*tree)->name)) != 0) tree = order < 0 ? &(*tree)->left : &(*tree)->right;
    if (!*tree) {
        *tree = xcalloc(sizeof **tree);
        (*tree)->name = strcpy(xcalloc(strlen(name) + 1), name);
    }
    (*tree)->uses++;
}

static long height(const struct symbol *tree) {
    if (!tree) return 0;
    long left = height(tree->left), right = height(tree->right);
    return 1 + (left > right ? left : right);
}

static long count(const struct symbol *tree) { return tree ? 1 + count(tree->left) + count(tree->right) : 0; }

int main(void) {
    struct symbol *exported = NULL;
    unsigned seed = 1;
    long symbols = 0, tallest = 0;
    for (int unit = 0; unit < UNITS; unit++) {
        struct symbol *locals = NULL;
        for (int i = 0; i < NAMES_PER_UNIT; i++) {
            char name[32];
            seed = seed * 1103515245 + 12345;
            snprintf(name, sizeof name, "var_%x", seed >> 14);
            use(i % 500 ? &locals : &exported, name);
        }
        symbols += count(locals);
        if (height(locals) > tallest) tallest = height(locals);
    }
    printf("%ld local symbols, tallest table %ld, %ld exported\n", symbols, tallest, count(exported));
}
