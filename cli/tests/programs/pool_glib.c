/* Leaks slices beside a list that lives in slices too. GLib's headers are not needed. */
#include <stdio.h>

struct list {
    void *data;
    struct list *next;
};
void *g_slice_alloc0(size_t size);
struct list *g_slist_prepend(struct list *list, void *data);

int main(void) {
    struct list *kept = NULL;
    size_t count = 0;
    for (size_t i = 0; i < 1000000; i++) {
        g_slice_alloc0(256);
        if (i % 1000 == 0) kept = g_slist_prepend(kept, (void *)++count);
    }
    for (; kept && kept->data == (void *)count; kept = kept->next) count--;
    puts(count ? "damaged" : "intact");
}
