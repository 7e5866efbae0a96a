/* An XOR-linked list, whose inner nodes no collector can see, beside an ordinary leak.
 * Arguments: the number of nodes, the MiB to leak, and optionally a plugin to allocate with. */
#include "shared.h"
#include <dlfcn.h>

struct node {
    uintptr_t neighbours;
    char *name;
    long value;
};

static struct node *head, *tail;
static void *(*plugin_make)(size_t);

static FRAME void *xmalloc(size_t size) {
    void *block = plugin_make ? plugin_make(size) : malloc(size);
    REQUIRE(block);
    return block;
}

/* At -O2 this jumps to strdup, and leaves no frame. */
static FRAME char *copy_name(const char *name) { return strdup(name); }

static FRAME void append(long value) {
    struct node *node = xmalloc(sizeof *node);
    *node = (struct node){(uintptr_t)tail, NULL, value};
    if (!plugin_make) node->name = copy_name("node");
    if (tail) tail->neighbours ^= (uintptr_t)node;
    else head = node;
    tail = node;
}

static FRAME void leak(long mebibytes) {
    for (long i = 0; i < mebibytes * 1024; i++) {
        void *block = memset(malloc(1024), 0x55, 1024);
        USE(block);
    }
}

int main(int count, char **arguments) {
    long nodes = atol(arguments[1]), seen = 0;
    if (count > 3) plugin_make = (void *(*)(size_t))dlsym(dlopen(arguments[3], RTLD_NOW), "plugin_make");
    for (long i = 0; i < nodes; i++) append(i);
    wipe_stack();
    leak(atol(arguments[2]));
    uintptr_t previous = 0;
    for (struct node *node = head; node; seen++) {
        REQUIRE(node->value == seen && (plugin_make || !strcmp(node->name, "node")));
        struct node *next = (struct node *)(node->neighbours ^ previous);
        previous = (uintptr_t)node;
        free(node->name);
        free(node);
        node = next;
    }
    REQUIRE(seen == nodes);
    puts("intact");
    return 0;
}
