/* Libraries that come and go at run time. */
#include "scenario.h"
#include <link.h>

SCENARIO(globals) {
    provoke();
    void *plugin = open_plugin();
    fill(plugin_slots(plugin, "global_slots"));
    leak_all();
    verify(plugin_slots(plugin, "global_slots"));
    REQUIRE(dlclose(plugin) == 0);
}

static void *keep_in_thread_storage(void *plugin) {
    fill(plugin_slots(plugin, "thread_slots"));
    scrub_stack();
    wait_until_finished();
    verify(plugin_slots(plugin, "thread_slots"));
    return NULL;
}

SCENARIO(thread_storage) {
    void *plugin = open_plugin();
    pthread_t other = spawn(keep_in_thread_storage, plugin);
    fill(plugin_slots(plugin, "thread_slots"));
    wait_for(&ready, 1);
    leak_all();
    verify(plugin_slots(plugin, "thread_slots"));
    finished = 1;
    join(other);
}

/* A cached stack keeps the table of its last thread's storage, which glibc frees on reuse. */
static void *touch_thread_storage(void *plugin) {
    char *volatile *slots = plugin_slots(plugin, "thread_slots");
    EACH(i) REQUIRE(!slots[i]);
    fill(slots), leak(4), verify(slots);
    return NULL;
}

SCENARIO(thread_storage_of_reused_stacks) {
    void *plugin = open_plugin();
    for (int round = 0; round < 8; round++) join(spawn(touch_thread_storage, plugin)), leak(LEAK_MIB / 8);
}

static void *load_and_unload(void *unused) {
    for (int round = 0; round < 150; round++) {
        void *plugin = open_plugin();
        fill(plugin_slots(plugin, "thread_slots"));
        leak(1);
        verify(plugin_slots(plugin, "thread_slots"));
        REQUIRE(dlclose(plugin) == 0);
    }
    finished++;
    return unused;
}

SCENARIO(loading_races_with_collections) {
    pthread_t loaders[] = {spawn(load_and_unload, NULL), spawn(load_and_unload, NULL)};
    for (int round = 0; round < 200 && finished < 2; round++) provoke();
    join(loaders[0]), join(loaders[1]);
}

static int hold_with_loader_locked(struct dl_phdr_info *object, size_t size, void *meanwhile) {
    (void)object, (void)size;
    hold_on_stack((void (*)(void))meanwhile);
    return 1;
}
static void *lock_loader(void *meanwhile) { return dl_iterate_phdr(hold_with_loader_locked, meanwhile), NULL; }

SCENARIO(collecting_with_the_loader_locked) { lock_loader((void *)leak_all); }

SCENARIO(stopped_with_the_loader_locked) { beside(spawn(lock_loader, (void *)wait_until_finished), leak_all); }
