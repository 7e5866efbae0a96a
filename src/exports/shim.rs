//! Both directions between Rust and the C in `cshim/`.

use crate::collect::{lifecycle, tracking};
use crate::os::unwind;
use crate::roots::{self, blind, held, sent};
use crate::world::seats;

/// Exports each wrapper under glibc's name. Rust exports only the symbols that it defines.
macro_rules! export_wrappers {
    ($($name:ident)+) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            core::arch::naked_asm!(".cfi_startproc", concat!("jmp cgc_wrap_", stringify!($name)), ".cfi_endproc")
        }
    )+};
}

export_wrappers! {
    // cshim/timeouts.c
    epoll_wait epoll_pwait epoll_pwait2 semtimedop setsockopt
    read __read_chk readv recv __recv_chk recvfrom __recvfrom_chk recvmsg recvmmsg accept accept4
    write writev send sendto sendmsg sendmmsg sendfile sendfile64 connect
    // cshim/masks.c
    sigwait sigwaitinfo sigtimedwait sigsuspend signalfd ppoll __ppoll_chk pselect
    // cshim/held.c
    epoll_ctl timer_create timer_delete sigqueue pthread_sigqueue getaddrinfo_a
    aio_read aio_read64 aio_write aio_write64 aio_fsync aio_fsync64 aio_return aio_return64
    lio_listio lio_listio64
    mq_notify mq_send mq_timedsend mq_receive mq_timedreceive msgsnd msgrcv
    // cshim/endings.c
    sigaction signal bsd_signal ssignal sigset sysv_signal __sysv_signal _exit _Exit quick_exit daemon
    execl execle execlp execv execve execveat execvp execvpe fexecve
    // cshim/process.c
    __register_atfork clone prctl
    // cshim/pages.c
    mmap mmap64 munmap mremap shmat madvise mprotect pkey_mprotect
    // cshim/handlers.c
    siginterrupt longjmp _longjmp siglongjmp __longjmp_chk
    // cshim/stop.c
    sigaltstack
    // cshim/raw_calls.c
    syscall
}

crate::share_with_shim! {
    cgc_sit = seats::sit,
    cgc_report_back = seats::report_back,
    cgc_first_stack_argument = unwind::first_stack_argument,
    cgc_before_fork = lifecycle::before_fork,
    cgc_after_fork = lifecycle::after_fork,
    cgc_before_end = tracking::before_end,
    cgc_before_fatal_signal = tracking::before_fatal_signal,
    cgc_hold_value = held::hold_value,
    cgc_drop_value = held::drop_value,
    cgc_note_message = held::note_message,
    cgc_note_sent = sent::note_sent,
    cgc_queue_epoch = sent::epoch,
    cgc_note_received = sent::note_received,
    cgc_note_epoll = held::note_epoll,
    cgc_note_altered = roots::note_altered,
    cgc_note_io_uring = blind::note_io_uring,
    cgc_count_aio = held::count_aio,
    cgc_note_sandbox = lifecycle::note_sandbox,
    cgc_note_unrecorded = blind::note_unrecorded,
    cgc_note_clone = blind::note_clone,
}
