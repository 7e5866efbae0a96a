/* Wrappers that record pointers on their way into the kernel. Until a pointer is on record, the
 * wrapper's own frame or the caller's structure holds it. */
#include "shim.h"
#include <aio.h>
#include <mqueue.h>
#include <netdb.h>
#include <pthread.h>
#include <sys/epoll.h>
#include <sys/msg.h>

WRAP(int, epoll_ctl, int set, int operation, int descriptor, struct epoll_event *event) {
    int result = NEXT(epoll_ctl)(set, operation, descriptor, event);
    if (result == 0) cgc_note_epoll(set, descriptor, operation == EPOLL_CTL_DEL ? 0 : event->data.u64);
    return result;
}

/* ---- Values that come back with a signal ---- */

static void hold_event(enum cgc_holder holder, uintptr_t id, const struct sigevent *event) {
    if (event && event->sigev_notify != SIGEV_NONE)
        cgc_hold_value(holder, id, event->sigev_value.sival_ptr, event->sigev_signo);
}

WRAP(int, timer_create, clockid_t clock, struct sigevent *event, timer_t *timer) {
    int result = NEXT(timer_create)(clock, event, timer);
    if (result == 0) hold_event(CGC_TIMER, (uintptr_t)*timer, event);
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
    if (result == 0) hold_event(CGC_NOTIFICATION, queue, event);
    return result;
}

/* glibc keeps a request until it is done, and passes the value to a thread itself. Only a signal
 * leaves the value with the kernel alone. */
static void hold_request(const void *request, const struct sigevent *event) {
    if (event && event->sigev_notify == SIGEV_SIGNAL && event->sigev_signo)
        hold_event(CGC_REQUEST, (uintptr_t)request, event);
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

/* A message is counted before it is sent, because its receiver may count it back at once. */
static int undo_unless_sent(int result, const void *message, size_t size) {
    if (result != 0) cgc_note_message(CGC_QUEUE, message, size, false);
    return result;
}

static ssize_t received(ssize_t size, const void *message, size_t header) {
    if (size >= 0) cgc_note_message(CGC_QUEUE, message, header + size, false);
    return size;
}

WRAP(int, mq_send, mqd_t queue, const char *message, size_t size, unsigned priority) {
    cgc_note_message(CGC_QUEUE, message, size, true);
    return undo_unless_sent(NEXT(mq_send)(queue, message, size, priority), message, size);
}

WRAP(int, mq_timedsend, mqd_t queue, const char *message, size_t size, unsigned priority,
     const struct timespec *deadline) {
    cgc_note_message(CGC_QUEUE, message, size, true);
    return undo_unless_sent(NEXT(mq_timedsend)(queue, message, size, priority, deadline), message, size);
}

WRAP(ssize_t, mq_receive, mqd_t queue, char *message, size_t room, unsigned *priority) {
    return received(NEXT(mq_receive)(queue, message, room, priority), message, 0);
}

WRAP(ssize_t, mq_timedreceive, mqd_t queue, char *message, size_t room, unsigned *priority,
     const struct timespec *deadline) {
    return received(NEXT(mq_timedreceive)(queue, message, room, priority, deadline), message, 0);
}

WRAP(int, msgsnd, int queue, const void *message, size_t size, int flags) {
    cgc_note_message(CGC_QUEUE, message, sizeof(long) + size, true);
    return undo_unless_sent(NEXT(msgsnd)(queue, message, size, flags), message, sizeof(long) + size);
}

WRAP(ssize_t, msgrcv, int queue, void *message, size_t room, long type, int flags) {
    ssize_t size = NEXT(msgrcv)(queue, message, room, type, flags);
    return flags & MSG_COPY ? size : received(size, message, sizeof(long));
}
