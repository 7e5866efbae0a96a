/* The functions in Rust that the shim calls. Do not edit: `make shim-header` writes this from src/exports. */
#ifndef CGC_RUST_H
#define CGC_RUST_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

// Where new pages come from.
enum cgc_page_source {
    CGC_PAGE_SOURCE_MMAP,
    CGC_PAGE_SOURCE_BREAK,
    // They take the place of others.
    CGC_PAGE_SOURCE_MOVE,
    CGC_PAGE_SOURCE_SHARED,
};

// Who has the pointer.
enum cgc_carrier {
    // A timer, by its id.
    CGC_CARRIER_TIMER = 1,
    // An asynchronous request, by its control block.
    CGC_CARRIER_REQUEST,
    // A message queue's notification, by its descriptor.
    CGC_CARRIER_NOTIFICATION,
    // A queued signal, until no signal of its number is pending.
    CGC_CARRIER_SIGNAL,
    // A kernel aio request, until its event is fetched.
    CGC_CARRIER_AIO_EVENT,
    // The buffer of such a request. No event names it, so it stays until none is under way.
    CGC_CARRIER_AIO_BUFFER,
};

enum cgc_channel {
    CGC_CHANNEL_SOCKET = 1,
    CGC_CHANNEL_POSIX_QUEUE,
    CGC_CHANNEL_SYSTEM_V_QUEUE,
    // Never named by the shim, which calls any socket a socket.
    CGC_CHANNEL_DATAGRAMS,
};

enum cgc_change {
    CGC_CHANGE_PROTECT,
    // Advice that stays with the mapping.
    CGC_CHANGE_ADVISE,
    // Unmapping, mapping over, or another change that /proc does not show.
    CGC_CHANGE_REPLACE,
    // The source of `mremap`.
    CGC_CHANGE_MOVE,
    CGC_CHANGE_GUARD,
    // Advice that discards their contents.
    CGC_CHANGE_EMPTY,
    // Advice that takes them out of the page tables, and keeps their contents.
    CGC_CHANGE_PAGE_OUT,
    CGC_CHANGE_LOCK,
    CGC_CHANGE_LOCK_ALL,
};

// What the id of a group is.
enum cgc_use {
    // The `user_data` of requests.
    CGC_USE_REQUEST,
    // The ids of a provided buffer's group and of the buffer itself.
    CGC_USE_PROVIDED_BUFFER,
    // The index of a registered buffer.
    CGC_USE_REGISTERED_BUFFER,
    // The id of a group whose buffers are listed in a ring.
    CGC_USE_BUFFER_RING,
};

// The addresses from `start` up to but not including `end`.
struct cgc_extent {
    uintptr_t start;
    uintptr_t end;
};

void *cgc_allocate(size_t size, const void *site, size_t alignment, bool is_zeroed);

void *cgc_allocate_from_cache(size_t size, const void *site, void *(*on_miss)(size_t, const void*));

void *cgc_allocate_after_miss(size_t size, const void *site);

void *cgc_reallocate(const void *block, size_t size, const void *site);

void cgc_free(const void *block);

size_t cgc_usable_size(const void *block);

size_t cgc_good_size(size_t size, size_t alignment);

bool cgc_is_in_heap(const void *address);

size_t cgc_bytes_in_use(void);

size_t cgc_footprint(void);

void cgc_set_foreign_handler(size_t (*handler)(const void *start, bool frees));

bool cgc_before_filter(const void *program, bool is_likely);

void cgc_warn_of_shallow_binding(void);

void cgc_expect_unannounced_threads(void);

bool cgc_park(size_t number, const void *context, bool *on_own_stack);

long cgc_reported_call(const size_t *registers);

void cgc_confirm_resumed(void);

size_t cgc_room_for_frame(size_t bytes);

void *cgc_stack_for_work(const void *context, bool is_wrapped);

void cgc_work_on_request(void);

size_t cgc_before_signal_stack_change(void);

void cgc_describe_signal_stack(size_t description);

bool cgc_is_signal_stack_shared(size_t top);

void cgc_arm_exit_key(void);

void cgc_arm_exit_key_without_allocating(void);

struct cgc_extent cgc_function_at(size_t address);

void cgc_before_fork(bool has_threads);

void cgc_after_fork(bool in_child);

void cgc_before_exit(void);

void cgc_after_failed_exit(void);

bool cgc_is_profiling(void);

void cgc_note_pages(struct cgc_extent old, struct cgc_extent new_, enum cgc_page_source source);

void cgc_note_thread(const void *handle);

void cgc_note_launch(const char *path, const char *command, char *const *environment, bool in_place, int64_t count);

bool cgc_before_fatal_signal(int32_t signal);

void cgc_record_value(enum cgc_carrier carrier, size_t id, size_t value, int32_t signal);

void cgc_forget_value(enum cgc_carrier carrier, size_t id);

void cgc_note_message(enum cgc_carrier carrier, const void *message, size_t len, bool sent);

void cgc_start_recording(void);

void cgc_note_sent(enum cgc_channel channel, int32_t handle, const void *message, size_t len);

size_t cgc_queue_epoch(void);

void cgc_note_received(enum cgc_channel channel, int32_t handle, const void *message, size_t len, size_t epoch);

void cgc_note_epoll(uint32_t set, uint32_t descriptor, size_t data);

bool cgc_is_spilling(void);

size_t cgc_before_page_change(struct cgc_extent extent, enum cgc_change change, int32_t advice);

void cgc_after_page_calls(size_t count);

bool cgc_has_rings(void);

void cgc_note_ring(int32_t descriptor, const void *parameters);

void cgc_note_ring_mapping(int32_t descriptor, size_t offset, struct cgc_extent memory);

void cgc_before_unmapping_rings(struct cgc_extent memory);

void cgc_update_ring(int32_t descriptor, const void *entries, const uint32_t *prepared);

void cgc_note_registered(int32_t descriptor, enum cgc_use usage, size_t id, size_t address);

void cgc_note_buffers_unregistered(int32_t descriptor);

void cgc_distrust_rings(void);

void cgc_count_aio(ptrdiff_t contexts, ptrdiff_t requests);

bool cgc_is_sandboxed(void);

void cgc_expect_filter(void);

void cgc_look_for_unseen_filter(void);

void cgc_forget_filter_note(void);

uint32_t cgc_filter_note(void);

void cgc_after_filter(bool is_installed, const void *program);

void cgc_keep_log_in_reach(bool is_before);

void cgc_keep_stderr_in_reach(void);

void cgc_note_unrecorded(void);

void cgc_interrupt_marking(void);

bool cgc_takes_snapshots(void);

void cgc_note_own_userfaultfd(void);

void cgc_note_clone(int32_t flags);

uint32_t cgc_heap_epoch(void);

#pragma GCC visibility pop

#endif
