// A GTask is cleaned up by the main loop, so a program that runs none keeps them all.
// reported: flatpak/libportal #47
// needs: libglib2.0-dev (2.74)
// count: 80000
// link: -I/usr/include/glib-2.0 -I/usr/lib/x86_64-linux-gnu/glib-2.0/include -lgio-2.0 -lgobject-2.0 -lglib-2.0
// bounded: no, the main context still points to them
// explained: yes
// unseen: by cgc scan, in GLib's pool
#include <gio/gio.h>

static void finished(G_GNUC_UNUSED GObject *source, G_GNUC_UNUSED GAsyncResult *result, G_GNUC_UNUSED void *data) {}

static void notify(long serial) {
    GTask *task = g_task_new(NULL, NULL, finished, NULL);
    g_task_return_pointer(task, g_strdup_printf("notification %ld", serial), g_free);
    g_object_unref(task);
}

int main(int argc, char **argv) {
    if (argc != 2) return 2;
    for (long left = atol(argv[1]); left > 0; left--) notify(left);
    g_print("%s\n", argv[1]);
}
