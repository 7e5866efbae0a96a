/* What the wrappers of glibc's functions share. */
#ifndef CGC_WRAP_H
#define CGC_WRAP_H

#include "../arch/stubs.h"
#include "../bind/bind.h"
#include "../stop/stop.h"
#include "sandbox.h"

#pragma GCC visibility push(hidden)

/* Starts the definition of the wrapper for glibc's `name`; `NEXT(name)` is what it replaces. */
#define WRAP(result, name, ...) WRAP_VERSION(result, name, #name, NULL, __VA_ARGS__)

/* The same for an old `version` of `symbol` that behaves otherwise. src/exports/versions.rs exports it. */
#define WRAP_VERSION(result, name, symbol, version, ...)                                          \
    static struct cgc_next next_##name                                                            \
        __attribute__((section("cgc_next"), used, aligned(16))) = {symbol, version, NULL, false}; \
    result cgc_wrap_##name(__VA_ARGS__)

#define NEXT(name) ((__typeof__(&cgc_wrap_##name))(next_##name.function ?: cgc_resolve(&next_##name)))

/* Whether `NEXT(name)` is another library's wrapper, and not glibc's function. */
#define IS_INTERPOSED(name) (NEXT(name) && next_##name.is_interposed)

/* Defines a wrapper that runs `hook` and then leaves no trace: what it replaces gets the caller's
 * own stack and return address. */
#define WRAP_FORWARD(name, hook) \
    WRAP(void, name, void);      \
    DEFINE_FORWARDER(cgc_wrap_##name, hook, next_##name)

/* Starts the definition of such a hook, which may change the first six `arguments`. */
#define FORWARD_HOOK(hook)                                                            \
    static void run_##hook(long *arguments);                                          \
    __attribute__((used)) static void *hook(struct cgc_next *next, long *arguments) { \
        run_##hook(arguments);                                                        \
        return next->function ?: cgc_resolve(next);                                   \
    }                                                                                 \
    static void run_##hook(__attribute__((unused)) long *arguments)

static inline bool cgc_is_alone(void) { return cgc_is_single_threaded() && !cgc_has_namespaces; }

/* `set`, or a copy in `room` without the stop signals. glibc's own functions never add them. */
const sigset_t *cgc_without_stop(const sigset_t *set, sigset_t *room);

/* What other wrappers note, for that of `syscall` to note too. */
struct epoll_event;
void cgc_note_epoll_ctl(int set, int operation, int descriptor, const struct epoll_event *event);
void cgc_record_event(enum cgc_carrier carrier, uintptr_t id, const struct sigevent *event);
/* Returns how many changes it has begun, which the other is told after the call. */
size_t cgc_note_page_call(long number, long a, long b, long c, long d, long e);
void cgc_before_release(struct cgc_extent memory);

/* What that of `syscall` hands whole calls to. */
int cgc_wrap_sigaltstack(const stack_t *stack, stack_t *old);
long cgc_advise_process(long (*call)(long, long, long, long, long), long process, long ranges, long count, long advice,
                        long flags);
long cgc_sleep(long number, long a, long b, long c, long d);

/* growth.c. An unmapping is noted before the call, lest another thread get the same pages meanwhile. */
void cgc_profile_unmapping(long start, long size);
void cgc_profile_mapping(long number, long a, long b, long c, long d, long result);

/* messages.c. A receipt takes the `cgc_queue_epoch` from before its call. */
struct iovec;
struct mmsghdr;
extern volatile bool cgc_records_sends, cgc_has_datagram_socket;
void cgc_record_sends(void);
/* For what can make a peek at a Unix stream end early: descriptors, credentials or an offset. */
void cgc_note_cut_stream(void);
void cgc_note_connect(int socket);
void cgc_note_send(int socket, const struct iovec *parts, long sent);
void cgc_note_send_batch(int socket, const struct mmsghdr *batch, long count);
void cgc_note_receipt(int socket, const struct iovec *parts, long received, int flags, size_t epoch);

/* exit.c: while it watches, a handler of ours stands in for the default action of a fatal signal. */
extern bool cgc_is_watching;
sighandler_t cgc_handler_to_install(int signal, sighandler_t wanted);
sighandler_t cgc_handler_to_show(sighandler_t installed);

#pragma GCC visibility pop

#endif
