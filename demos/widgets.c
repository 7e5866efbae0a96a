/* A reference-counted widget toolkit. Styles are shared, and a child holds a reference to its
 * parent, so no dialog's count ever reaches zero. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { DIALOGS = 6000, ROWS = 8, COLUMNS = 4, OPEN_AT_ONCE = 16, HEIGHT = 12 };

struct style {
    int references, padding;
};

struct widget {
    int references, width;
    struct style *style;
    struct widget *parent, *first_child, *next_sibling;
    unsigned char *pixels;
};

static void *xmalloc(size_t size) {
    void *block = malloc(size);
    if (!block) perror("widgets"), exit(1);
    return block;
}

static void release_style(struct style *style) {
    if (--style->references == 0) free(style);
}

static void release(struct widget *widget) {
    if (!widget || --widget->references > 0) return;
    release(widget->first_child);
    release(widget->next_sibling);
    release(widget->parent);
    release_style(widget->style);
    free(widget->pixels);
    free(widget);
}

static struct widget *add_widget(struct widget *parent, struct style *style, int width) {
    struct widget *widget = xmalloc(sizeof *widget);
    *widget = (struct widget){.references = 1, .width = width, .style = style, .parent = parent};
    widget->pixels = memset(xmalloc(width * HEIGHT), width, width * HEIGHT);
    style->references++;
    if (parent) {
        parent->references++;
        widget->next_sibling = parent->first_child;
        parent->first_child = widget;
    }
    return widget;
}

static struct widget *open_dialog(int number) {
    struct style *style = xmalloc(sizeof *style);
    *style = (struct style){.references = 1, .padding = number % 5};
    struct widget *dialog = add_widget(NULL, style, 200);
    for (int row = 0; row < ROWS; row++) {
        struct widget *box = add_widget(dialog, style, 160);
        for (int column = 0; column < COLUMNS; column++) add_widget(box, style, 30 + (number + column) % 40);
    }
    release_style(style);
    return dialog;
}

static long paint(const struct widget *widget) {
    long ink = 0;
    for (; widget; widget = widget->next_sibling)
        ink += widget->pixels[widget->width] + widget->style->padding + paint(widget->first_child);
    return ink;
}

int main(void) {
    struct widget *open[OPEN_AT_ONCE] = {0};
    long ink = 0;
    for (int number = 0; number < DIALOGS; number++) {
        struct widget **oldest = &open[number % OPEN_AT_ONCE];
        ink += paint(*oldest);
        release(*oldest);
        *oldest = open_dialog(number);
    }
    printf("%d dialogs shown, %ld units of ink\n", DIALOGS, ink);
}
