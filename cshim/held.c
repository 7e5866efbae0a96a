/* Wrappers that record pointers on their way into the kernel. Until a pointer is on record, the
 * wrapper's own frame or the caller's structure holds it. */
#include "shim.h"
#include <aio.h>
#include <mqueue.h>
#include <netdb.h>
#include <pthread.h>
#include <sys/epoll.h>
#include <sys/msg.h>

void cgc_note_epoll_ctl(int set, int operation, int descriptor, const struct epoll_event *event) {
    cgc_note_epoll(set, descriptor, operation == EPOLL_CTL_DEL ? 0 : event->data.u64);
}

WRAP(int, epoll_ctl, int set, int operation, int descriptor, struct epoll_event *event) {
    int result = NEXT(epoll_ctl)(set, operation, descriptor, event);
    if (result == 0) cgc_note_epoll_ctl(set, operation, descriptor, event);
    return result;
}

/* ---- Values that come back with a signal ---- */

void cgc_hold_event(enum cgc_holder holder, uintptr_t id, const struct sigevent *event) {
    if (event && event->sigev_notify != SIGEV_NONE)
        cgc_hold_value(holder, id, event->sigev_value.sival_ptr, event->sigev_signo);
}

WRAP(int, timer_create, clockid_t clock, struct sigevent *event, timer_t *timer) {
    int result = NEXT(timer_create)(clock, event, timer);
    if (result == 0) cgc_hold_event(CGC_TIMER, (uintptr_t)*timer, event);
    return result;
}

WRAP(int, timer_delete, timer_t timer) {
    int result = NEXT(timer_delete)(timer);
    if (result == 0) cgc_drop_value(CGC_TIMER, (uintptr_t)timer);
    return result;
}

WRAP(int, sigqueue, pid_t process, int signal, union sigval value) {
    int result = NEXT(sigqueue)(process, signal, value);
    if (result == 0) cgc_hold_value(CGC_SIGNAL, 0, value.sival_ptr, signal);
    return result;
}

WRAP(int, pthread_sigqueue, pthread_t thread, int signal, union sigval value) {
    int error = NEXT(pthread_sigqueue)(thread, signal, value);
    if (error == 0) cgc_hold_value(CGC_SIGNAL, 0, value.sival_ptr, signal);
    return error;
}

WRAP(int, mq_notify, mqd_t queue, const struct sigevent *event) {
    /* glibc copies the attributes to a block that only the kernel points at. */
    if (event && event->sigev_notify == SIGEV_THREAD && event->sigev_notify_attributes) cgc_note_unrecorded();
    int result = NEXT(mq_notify)(queue, event);
    if (result == 0) cgc_hold_event(CGC_NOTIFICATION, queue, event);
    return result;
}

/* glibc keeps a request until it is done, and passes the value to a thread itself. Only a signal
 * leaves the value with the kernel alone. */
static void hold_request(const void *request, const struct sigevent *event) {
    if (event && event->sigev_notify == SIGEV_SIGNAL && event->sigev_signo)
        cgc_hold_event(CGC_REQUEST, (uintptr_t)request, event);
}

WRAP(int, getaddrinfo_a, int mode, struct gaicb *list[], int count, struct sigevent *event) {
    if (mode == GAI_NOWAIT) hold_request(list, event);
    return NEXT(getaddrinfo_a)(mode, list, count, event);
}

#define WRAP_AIO(suffix)                                                                                    \
    WRAP(int, aio_read##suffix, struct aiocb *request) {                                                    \
        hold_request(request, &request->aio_sigevent);                                                      \
        return NEXT(aio_read##suffix)(request);                                                             \
    }                                                                                                       \
    WRAP(int, aio_write##suffix, struct aiocb *request) {                                                   \
        hold_request(request, &request->aio_sigevent);                                                      \
        return NEXT(aio_write##suffix)(request);                                                            \
    }                                                                                                       \
    WRAP(int, aio_fsync##suffix, int operation, struct aiocb *request) {                                    \
        hold_request(request, &request->aio_sigevent);                                                      \
        return NEXT(aio_fsync##suffix)(operation, request);                                                 \
    }                                                                                                       \
    WRAP(int, lio_listio##suffix, int mode, struct aiocb *const list[], int count, struct sigevent *event) { \
        for (int i = 0; i < count; i++)                                                                     \
            if (list[i]) hold_request(list[i], &list[i]->aio_sigevent);                                     \
        if (mode == LIO_NOWAIT) hold_request((const char *)list + 1, event);                                \
        return NEXT(lio_listio##suffix)(mode, list, count, event);                                          \
    }                                                                                                       \
    WRAP(ssize_t, aio_return##suffix, struct aiocb *request) {                                              \
        if (request->aio_sigevent.sigev_notify == SIGEV_SIGNAL && request->aio_sigevent.sigev_signo)        \
            cgc_drop_value(CGC_REQUEST, (uintptr_t)request);                                                \
        return NEXT(aio_return##suffix)(request);                                                           \
    }

WRAP_AIO()
WRAP_AIO(64)

/* ---- Message queues, which cannot be peeked at ---- */

static int sent(int result, enum cgc_channel channel, int queue, const void *message, size_t size) {
    if (result == 0) cgc_note_sent(channel, queue, message, size);
    return result;
}

WRAP(int, mq_send, mqd_t queue, const char *message, size_t size, unsigned priority) {
    return sent(NEXT(mq_send)(queue, message, size, priority), CGC_POSIX_QUEUE, queue, message, size);
}

WRAP(int, mq_timedsend, mqd_t queue, const char *message, size_t size, unsigned priority,
     const struct timespec *deadline) {
    return sent(NEXT(mq_timedsend)(queue, message, size, priority, deadline), CGC_POSIX_QUEUE, queue, message, size);
}

WRAP(int, msgsnd, int queue, const void *message, size_t size, int flags) {
    return sent(NEXT(msgsnd)(queue, message, size, flags), CGC_SYSTEM_V_QUEUE, queue, message, sizeof(long) + size);
}

WRAP(ssize_t, mq_receive, mqd_t queue, char *message, size_t room, unsigned *priority) {
    size_t epoch = cgc_queue_epoch();
    ssize_t size = NEXT(mq_receive)(queue, message, room, priority);
    if (size >= 0) cgc_note_received(CGC_POSIX_QUEUE, queue, message, size, epoch);
    return size;
}

WRAP(ssize_t, mq_timedreceive, mqd_t queue, char *message, size_t room, unsigned *priority,
     const struct timespec *deadline) {
    size_t epoch = cgc_queue_epoch();
    ssize_t size = NEXT(mq_timedreceive)(queue, message, room, priority, deadline);
    if (size >= 0) cgc_note_received(CGC_POSIX_QUEUE, queue, message, size, epoch);
    return size;
}

WRAP(ssize_t, msgrcv, int queue, void *message, size_t room, long type, int flags) {
    size_t epoch = cgc_queue_epoch();
    ssize_t size = NEXT(msgrcv)(queue, message, room, type, flags);
    if (size >= 0 && !(flags & MSG_COPY))
        cgc_note_received(CGC_SYSTEM_V_QUEUE, queue, message, sizeof(long) + size, epoch);
    return size;
}
