/* Wrappers of message queues, which cannot be peeked at, and of System V semaphores. */
#include "wrap.h"
#include <mqueue.h>
#include <sys/msg.h>
#include <sys/sem.h>

static int recorded(int result, enum cgc_channel channel, int queue, const void *message, size_t size) {
    if (result == 0) cgc_note_sent(channel, queue, message, size);
    return result;
}

WRAP(int, mq_send, mqd_t queue, const char *message, size_t size, unsigned priority) {
    return recorded(NEXT(mq_send)(queue, message, size, priority), CGC_CHANNEL_POSIX_QUEUE, queue, message, size);
}

WRAP(int, mq_timedsend, mqd_t queue, const char *message, size_t size, unsigned priority,
     const struct timespec *deadline) {
    return recorded(NEXT(mq_timedsend)(queue, message, size, priority, deadline), CGC_CHANNEL_POSIX_QUEUE, queue,
                    message, size);
}

WRAP(int, msgsnd, int queue, const void *message, size_t size, int flags) {
    return recorded(NEXT(msgsnd)(queue, message, size, flags), CGC_CHANNEL_SYSTEM_V_QUEUE, queue, message,
                    sizeof(long) + size);
}

WRAP(ssize_t, mq_receive, mqd_t queue, char *message, size_t room, unsigned *priority) {
    size_t epoch = cgc_queue_epoch();
    ssize_t size = NEXT(mq_receive)(queue, message, room, priority);
    if (size >= 0) cgc_note_received(CGC_CHANNEL_POSIX_QUEUE, queue, message, size, epoch);
    return size;
}

WRAP(ssize_t, mq_timedreceive, mqd_t queue, char *message, size_t room, unsigned *priority,
     const struct timespec *deadline) {
    size_t epoch = cgc_queue_epoch();
    ssize_t size = NEXT(mq_timedreceive)(queue, message, room, priority, deadline);
    if (size >= 0) cgc_note_received(CGC_CHANNEL_POSIX_QUEUE, queue, message, size, epoch);
    return size;
}

WRAP(ssize_t, msgrcv, int queue, void *message, size_t room, long type, int flags) {
    size_t epoch = cgc_queue_epoch();
    ssize_t size = NEXT(msgrcv)(queue, message, room, type, flags);
    if (size >= 0 && !(flags & MSG_COPY))
        cgc_note_received(CGC_CHANNEL_SYSTEM_V_QUEUE, queue, message, sizeof(long) + size, epoch);
    return size;
}

WRAP(int, semtimedop, int set, struct sembuf *operations, size_t count, const struct timespec *timeout) {
    return STAMPED(timeout, NEXT(semtimedop)(set, operations, count, timeout));
}
