/* Wrappers that record the values that come back with a signal. Until a value is on record, the
 * wrapper's own frame or the caller's structure holds it. */
#include "wrap.h"
#include <aio.h>
#include <mqueue.h>
#include <netdb.h>
#include <pthread.h>

void cgc_record_event(enum cgc_carrier carrier, uintptr_t id, const struct sigevent *event) {
    if (event && event->sigev_notify != SIGEV_NONE)
        cgc_record_value(carrier, id, (uintptr_t)event->sigev_value.sival_ptr, event->sigev_signo);
}

WRAP(int, timer_create, clockid_t clock, struct sigevent *event, timer_t *timer) {
    int result = NEXT(timer_create)(clock, event, timer);
    if (result == 0) cgc_record_event(CGC_CARRIER_TIMER, (uintptr_t)*timer, event);
    return result;
}

WRAP(int, timer_delete, timer_t timer) {
    int result = NEXT(timer_delete)(timer);
    if (result == 0) cgc_forget_value(CGC_CARRIER_TIMER, (uintptr_t)timer);
    return result;
}

/* The first version names a timer by an `int`, an index into a table of glibc's. No `timer_t` has bit 48. */
static uintptr_t old_timer_id(int timer) { return (uintptr_t)1 << 48 | (unsigned)timer; }

WRAP_VERSION(int, old_timer_create, "timer_create", "GLIBC_2.2.5", clockid_t clock, struct sigevent *event,
             int *timer) {
    int result = NEXT(old_timer_create)(clock, event, timer);
    if (result == 0) cgc_record_event(CGC_CARRIER_TIMER, old_timer_id(*timer), event);
    return result;
}

WRAP_VERSION(int, old_timer_delete, "timer_delete", "GLIBC_2.2.5", int timer) {
    int result = NEXT(old_timer_delete)(timer);
    if (result == 0) cgc_forget_value(CGC_CARRIER_TIMER, old_timer_id(timer));
    return result;
}

/* A library that was linked without librt names no versions, and glibc gives it the first. It gets
 * our latest `timer_create`, so it must get the latest of these too. */
#define WRAP_TIMER_USE(name)                                                                   \
    WRAP(int, name, long timer, long a, long b, long c) { return NEXT(name)(timer, a, b, c); } \
    WRAP_VERSION(int, old_##name, #name, "GLIBC_2.2.5", long timer, long a, long b, long c) {  \
        return NEXT(old_##name)(timer, a, b, c);                                               \
    }

WRAP_TIMER_USE(timer_settime)
WRAP_TIMER_USE(timer_gettime)
WRAP_TIMER_USE(timer_getoverrun)

WRAP(int, sigqueue, pid_t process, int signal, union sigval value) {
    int result = NEXT(sigqueue)(process, signal, value);
    if (result == 0) cgc_record_value(CGC_CARRIER_SIGNAL, 0, (uintptr_t)value.sival_ptr, signal);
    return result;
}

WRAP(int, pthread_sigqueue, pthread_t thread, int signal, union sigval value) {
    int error = NEXT(pthread_sigqueue)(thread, signal, value);
    if (error == 0) cgc_record_value(CGC_CARRIER_SIGNAL, 0, (uintptr_t)value.sival_ptr, signal);
    return error;
}

WRAP(int, mq_notify, mqd_t queue, const struct sigevent *event) {
    /* glibc copies the attributes to a block that only the kernel points at. */
    if (event && event->sigev_notify == SIGEV_THREAD && event->sigev_notify_attributes) cgc_note_unrecorded();
    int result = NEXT(mq_notify)(queue, event);
    if (result == 0) cgc_record_event(CGC_CARRIER_NOTIFICATION, queue, event);
    return result;
}

/* glibc keeps a request until it is done, and passes the value to a thread itself. Only a signal
 * leaves the value with the kernel alone. */
static void record_request(const void *request, const struct sigevent *event) {
    if (event && event->sigev_notify == SIGEV_SIGNAL && event->sigev_signo)
        cgc_record_event(CGC_CARRIER_REQUEST, (uintptr_t)request, event);
}

WRAP(int, getaddrinfo_a, int mode, struct gaicb *list[], int count, struct sigevent *event) {
    if (mode == GAI_NOWAIT) record_request(list, event);
    return NEXT(getaddrinfo_a)(mode, list, count, event);
}

#define WRAP_LIST(name, symbol, version)                                                      \
    WRAP_VERSION(int, name, symbol, version, int mode, struct aiocb *const list[], int count, \
                 struct sigevent *event) {                                                    \
        for (int i = 0; i < count; i++)                                                       \
            if (list[i]) record_request(list[i], &list[i]->aio_sigevent);                     \
        if (mode == LIO_NOWAIT) record_request((const char *)list + 1, event);                \
        return NEXT(name)(mode, list, count, event);                                          \
    }

#define WRAP_AIO(suffix)                                                                             \
    WRAP(int, aio_read##suffix, struct aiocb *request) {                                             \
        record_request(request, &request->aio_sigevent);                                             \
        return NEXT(aio_read##suffix)(request);                                                      \
    }                                                                                                \
    WRAP(int, aio_write##suffix, struct aiocb *request) {                                            \
        record_request(request, &request->aio_sigevent);                                             \
        return NEXT(aio_write##suffix)(request);                                                     \
    }                                                                                                \
    WRAP(int, aio_fsync##suffix, int operation, struct aiocb *request) {                             \
        record_request(request, &request->aio_sigevent);                                             \
        return NEXT(aio_fsync##suffix)(operation, request);                                          \
    }                                                                                                \
    WRAP_LIST(lio_listio##suffix, "lio_listio" #suffix, NULL)                                        \
    WRAP_LIST(old_lio_listio##suffix, "lio_listio" #suffix, "GLIBC_2.2.5")                           \
    WRAP(ssize_t, aio_return##suffix, struct aiocb *request) {                                       \
        if (request->aio_sigevent.sigev_notify == SIGEV_SIGNAL && request->aio_sigevent.sigev_signo) \
            cgc_forget_value(CGC_CARRIER_REQUEST, (uintptr_t)request);                               \
        return NEXT(aio_return##suffix)(request);                                                    \
    }

WRAP_AIO()
WRAP_AIO(64)
