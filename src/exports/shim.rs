//! Both directions between Rust and the C in `cshim/`.

use crate::heap;
use crate::inspect::visits;
use crate::malloc::profiling;
use crate::os::{confinement, sandbox};
use crate::process::{exit, fork, pages, requests, seccomp};
use crate::profile::life;
use crate::roots::kernel::{io_uring, messages, values};
use crate::roots::skip;
use crate::unwind;
use crate::world::{exit_frames, handshake, signal_stacks, sleepers};

/// Exports each wrapper under glibc's name. Rust exports only the symbols that it defines.
/// Those that need a symbol version are in `versions`.
macro_rules! export_wrappers {
    ($($name:ident)+) => {$(
        $crate::arch::symbols::exported_alias!($name = concat!("cgc_wrap_", stringify!($name)));
    )+};
}
#[cfg(not(symbol_versions))]
pub(super) use export_wrappers;

export_wrappers! {
    // cshim/wrap/arrivals.c
    __gmon_start__
    // cshim/wrap/environment.c
    setenv unsetenv putenv clearenv
    // cshim/wrap/exit.c
    _exit _Exit daemon
    // cshim/wrap/fork.c
    __register_atfork clone
    // cshim/wrap/growth.c
    brk sbrk
    // cshim/wrap/io.c
    read __read_chk readv recv __recv_chk recvfrom __recvfrom_chk recvmsg recvmmsg accept accept4
    write writev send sendto sendmsg sendmmsg sendfile sendfile64 connect setsockopt
    // cshim/wrap/jumps.c
    longjmp _longjmp siglongjmp __longjmp_chk
    // cshim/wrap/loader.c
    dlopen dlmopen dlsym dlvsym
    // cshim/wrap/launch.c
    execl execle execlp execv execve execvp execvpe fexecve
    system popen
    // cshim/wrap/memory.c
    mmap mmap64 munmap mremap shmat madvise mlock mlock2 mlockall mprotect pkey_mprotect
    // cshim/wrap/messages.c
    bind socketpair
    // cshim/wrap/notifications.c
    sigqueue pthread_sigqueue mq_notify getaddrinfo_a
    aio_read aio_read64 aio_write aio_write64 aio_fsync aio_fsync64 aio_return aio_return64
    // cshim/wrap/polling.c
    epoll_ctl epoll_wait epoll_pwait ppoll __ppoll_chk pselect
    // cshim/wrap/queues.c
    mq_send mq_timedsend mq_receive mq_timedreceive msgsnd msgrcv semtimedop
    // cshim/wrap/sandbox.c
    prctl chroot pivot_root setns unshare mount umount2 setuid seteuid setreuid setresuid setfsuid capset
    setrlimit setrlimit64 prlimit prlimit64 fclose ioctl
    // cshim/wrap/signal_actions.c
    sigaction signal bsd_signal ssignal sigset sysv_signal __sysv_signal siginterrupt
    // cshim/wrap/signal_stacks.c
    sigaltstack swapcontext setcontext
    // cshim/wrap/signal_waits.c
    sigprocmask sigwait sigwaitinfo sigtimedwait sigsuspend signalfd
    // cshim/wrap/sleeps.c
    nanosleep clock_nanosleep
    // cshim/wrap/syscall.c
    syscall
}

share_with_shim! {
    cgc_park = handshake::park,
    cgc_reported_call = sleepers::number_of,
    cgc_confirm_resumed = handshake::confirm_resumed,
    cgc_room_for_frame = exit_frames::take,
    cgc_stack_for_work = visits::stack_for_work,
    cgc_work_on_request = requests::work,
    cgc_before_signal_stack_change = signal_stacks::before_change,
    cgc_describe_signal_stack = signal_stacks::describe,
    cgc_is_signal_stack_shared = signal_stacks::is_shared,
    cgc_arm_exit_key = crate::os::exit_key::arm,
    cgc_arm_exit_key_without_allocating = crate::os::exit_key::arm_without_allocating,
    cgc_function_at = unwind::function_at,
    cgc_before_fork = fork::before,
    cgc_after_fork = fork::after,
    cgc_before_exit = exit::before_exit,
    cgc_after_failed_exit = exit::after_failed_exit,
    cgc_is_profiling = profiling::is_profiling,
    cgc_note_pages = profiling::note_pages,
    cgc_note_thread = profiling::note_thread,
    cgc_note_launch = life::note_launch,
    cgc_before_fatal_signal = exit::before_fatal_signal,
    cgc_record_value = values::record_value,
    cgc_forget_value = values::forget_value,
    cgc_note_message = values::note_message,
    cgc_start_recording = messages::start_recording,
    cgc_note_sent = messages::note_sent,
    cgc_queue_epoch = messages::epoch,
    cgc_note_received = messages::note_received,
    cgc_note_epoll = values::note_epoll,
    cgc_is_spilling = heap::chunks::are_enabled,
    cgc_before_page_change = pages::before_change,
    cgc_after_page_calls = heap::altered::after_calls,
    cgc_has_rings = io_uring::any_exists,
    cgc_note_ring = io_uring::note_ring,
    cgc_note_ring_mapping = io_uring::note_mapping,
    cgc_before_unmapping_rings = io_uring::before_unmapping,
    cgc_update_ring = io_uring::update,
    cgc_note_registered = io_uring::note_registered,
    cgc_note_buffers_unregistered = io_uring::note_buffers_unregistered,
    cgc_distrust_rings = io_uring::distrust_all,
    cgc_count_aio = values::count_aio,
    cgc_is_sandboxed = sandbox::is_active,
    cgc_expect_filter = confinement::expect_filter,
    cgc_look_for_unseen_filter = confinement::look_for_unseen_filter,
    cgc_forget_filter_note = confinement::forget_note,
    cgc_filter_note = confinement::note_for_environment,
    cgc_after_filter = seccomp::after_filter,
    cgc_keep_log_in_reach = seccomp::keep_log_in_reach,
    cgc_keep_stderr_in_reach = seccomp::keep_stderr_in_reach,
    cgc_note_unrecorded = skip::note_unrecorded,
    cgc_interrupt_marking = crate::collect::concurrent::interrupt,
    cgc_takes_snapshots = crate::collect::snapshot::is_chosen,
    cgc_note_own_userfaultfd = crate::os::writes::note_programs_own,
    cgc_note_clone = skip::note_clone,
    cgc_heap_epoch = heap::epoch::current,
}
