/* The wrapper of `syscall`, through which programs hand pointers to the kernel and change their
 * pages and sandbox as by the other wrapped calls, and reach the kernel's asynchronous I/O. */
#include "../uring/uring.h"
#include "wrap.h"
#include <errno.h>
#include <linux/aio_abi.h>
#include <sys/socket.h>
#include <sys/uio.h>

static void note_requests(struct iocb *const *requests, long first, long end, bool submitted) {
    if (end > first) cgc_count_aio(0, submitted ? end - first : first - end);
    for (long i = first; i < end; i++) {
        const struct iocb *request = requests[i];
        bool is_vector = request->aio_lio_opcode == IOCB_CMD_PREADV || request->aio_lio_opcode == IOCB_CMD_PWRITEV;
        cgc_note_message(CGC_CARRIER_AIO_EVENT, &requests[i], sizeof requests[i], submitted);
        cgc_note_message(CGC_CARRIER_AIO_EVENT, &request->aio_data, sizeof request->aio_data, submitted);
        cgc_note_message(CGC_CARRIER_AIO_BUFFER, is_vector ? (const void *)request->aio_buf : &request->aio_buf,
                         is_vector ? request->aio_nbytes * sizeof(struct iovec) : sizeof request->aio_buf, submitted);
    }
}

static void note_events(const struct io_event *events, long count) {
    cgc_note_message(CGC_CARRIER_AIO_EVENT, events, count * sizeof *events, false);
    cgc_count_aio(0, -count);
}

static void record_queued(const siginfo_t *info, int signal) {
    cgc_record_value(CGC_CARRIER_SIGNAL, 0, (uintptr_t)info->si_value.sival_ptr, signal);
}

static void note_send(long number, long a, long b, long c, long result) {
    if (number == SYS_write || number == SYS_sendto) cgc_note_send(a, &(struct iovec){(void *)b, c}, result);
    if (number == SYS_writev) cgc_note_send(a, (const struct iovec *)b, result);
    if (number == SYS_sendmsg) cgc_note_send(a, ((const struct msghdr *)b)->msg_iov, result);
    if (number == SYS_sendmmsg) cgc_note_send_batch(a, (const struct mmsghdr *)b, result);
}

static void note_success(long number, long a, long b, long c, long d, long result) {
    const struct sigevent *event = (const struct sigevent *)b;
    cgc_profile_mapping(number, a, b, c, d, result);
    if (number == SYS_io_destroy) cgc_count_aio(-1, 0);
    if (number == SYS_io_getevents || number == SYS_io_pgetevents) note_events((const struct io_event *)d, result);
    if (number == SYS_rt_sigqueueinfo) record_queued((const siginfo_t *)c, b);
    if (number == SYS_rt_tgsigqueueinfo) record_queued((const siginfo_t *)d, c);
    if (number == SYS_timer_create) cgc_record_event(CGC_CARRIER_TIMER, *(const int *)c, event);
    if (number == SYS_timer_delete) cgc_forget_value(CGC_CARRIER_TIMER, (int)a);
    if (number == SYS_epoll_ctl) cgc_note_epoll_ctl(a, b, c, (const struct epoll_event *)d);
    if (number == SYS_mq_notify) cgc_record_event(CGC_CARRIER_NOTIFICATION, (int)a, event);
    if (cgc_records_sends) note_send(number, a, b, c, result);
    /* Receipts need no note: a message leaves the record when its queue is found empty. */
    if (number == SYS_mq_timedsend) cgc_note_sent(CGC_CHANNEL_POSIX_QUEUE, a, (const void *)b, c);
    if (number == SYS_msgsnd) cgc_note_sent(CGC_CHANNEL_SYSTEM_V_QUEUE, a, (const void *)b, sizeof(long) + c);
}

static bool forgets_its_start(long number) {
    return number == SYS_epoll_wait || number == SYS_epoll_pwait || number == SYS_epoll_pwait2 ||
           number == SYS_rt_sigtimedwait || number == SYS_semtimedop || number == SYS_io_getevents ||
           number == SYS_io_pgetevents || number == CGC_IO_URING_ENTER;
}

static long make_call(long number, long a, long b, long c, long d, long e, long f);

static long advise_process(long a, long b, long c, long d, long e) {
    long result = make_call(SYS_process_madvise, a, b, c, d, e, 0);
    return result < 0 ? errno = -result, -1 : result;
}

WRAP(long, syscall, long number, long a, long b, long c, long d, long e, long f) {
    if (number == SYS_sigaltstack) return cgc_wrap_sigaltstack((const stack_t *)a, (stack_t *)b);
    if ((number == SYS_nanosleep || number == SYS_clock_nanosleep) && !IS_INTERPOSED(syscall))
        return cgc_sleep(number, a, b, c, d);
    if (number == SYS_process_madvise) return cgc_advise_process(advise_process, a, b, c, d, e);
    size_t changes = cgc_note_page_call(number, a, b, c, d, e);
    if (number == SYS_clone) cgc_note_clone(a);
    if (number == SYS_exit_group) cgc_before_exit();
    if ((number == SYS_execve || number == SYS_execveat) && cgc_takes_snapshots()) cgc_interrupt_marking();
    /* These come back on another stack, or twice, so they cannot return through this frame. */
    if (number == SYS_clone || number == SYS_clone3 || number == SYS_vfork || number == SYS_rt_sigreturn)
        return NEXT(syscall)(number, a, b, c, d, e, f);
    /* Another thread may fetch a request's event before this one is back, so it goes on record first. */
    if (number == SYS_io_submit) note_requests((struct iocb *const *)c, 0, b, true);
    /* A collection that found the ring first would take it for one that no wrapper has seen. */
    if (number == SYS_io_setup) cgc_count_aio(1, 0), cgc_interrupt_marking();
    cgc_before_ring_call(number, a, b);
    bool confines = cgc_before_confining(number, a, b, c);
    long result = STAMPED(forgets_its_start(number), make_call(number, a, b, c, d, e, f));
    if (changes) cgc_after_page_calls(changes);
    if (confines) cgc_after_confining(number, a, b, c, result);
    if (number == SYS_io_submit) note_requests((struct iocb *const *)c, result > 0 ? result : 0, b, false);
    if (number == SYS_io_setup && result != 0) cgc_count_aio(-1, 0);
    if ((unsigned long)result > -4096UL) return errno = -result, -1;
    note_success(number, a, b, c, d, result);
    cgc_after_ring_call(number, a, b, c, d, e, f, result);
    return result;
}

/* glibc's `syscall` loses the number of the call, which the stop handler needs. Another library's
 * wrapper gets its turn all the same, except for the waits that could then not be restarted. */
static long make_call(long number, long a, long b, long c, long d, long e, long f) {
    if (forgets_its_start(number) || !IS_INTERPOSED(syscall)) return cgc_syscall(number, a, b, c, d, e, f);
    long result = NEXT(syscall)(number, a, b, c, d, e, f);
    return result == -1 ? -errno : result;
}
