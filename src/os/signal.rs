//! Signal masks, and the signals that stop threads.
//!
//! Those are 33 and 32, which glibc keeps for `setuid` and for cancellation: its public calls will
//! not block, reset or wait for them, so every thread takes them and the program loses no signal of
//! its own. The handler is in `cshim/stop/handler.c`.

use super::clock::MICROSECOND;
use super::futex;
use super::process;
use super::sys::{self, Errno};
use super::tls;
use crate::base::relaxed::Word;
use crate::base::{Address, Extent};
use crate::syscall;
use core::sync::atomic::AtomicU32;

/// Its handler runs on the thread's signal stack, if it has one.
pub const STOP: i32 = 33;
/// Its handler runs on the stack that it interrupts.
pub const STOP_IN_PLACE: i32 = 32;
const SET_BYTES: usize = size_of::<u64>();

pub const fn bit(signal: i32) -> u64 {
    1_u64.wrapping_shl(signal.wrapping_sub(1) as u32)
}

/// Keeps signals blocked until dropped.
///
/// It then unblocks only those that it blocked, since a deferred signal may have joined the mask.
pub struct Blocked(u64);

impl Blocked {
    pub fn all() -> Self {
        Self::only(u64::MAX)
    }

    /// Blocks the program's handlers, but lets the thread be stopped.
    pub fn all_but_stop() -> Self {
        Self::only(!(bit(STOP) | bit(STOP_IN_PLACE)))
    }

    /// For a wait. Signals that this thread has [`Deferred`] would go to other threads if it blocked them.
    pub fn all_but_deferred() -> Self {
        Self::only(!cgc_signals_being_deferred())
    }

    fn only(signals: u64) -> Self {
        let mut old = 0_u64;
        // SAFETY: both sets are valid.
        let outcome = unsafe {
            syscall!(
                SYS_rt_sigprocmask,
                libc::SIG_BLOCK,
                &raw const signals,
                &raw mut old,
                SET_BYTES
            )
        };
        Self(outcome.map_or(0, |_| signals & !old))
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        if self.0 != 0 {
            let arguments = [
                libc::SIG_UNBLOCK as usize,
                Address::of(&raw const self.0).0,
                0,
                SET_BYTES,
                0,
                0,
            ];
            // SAFETY: the set is valid. The mask must come back even if a sandbox has begun since.
            let _ = unsafe { sys::call_unchecked(libc::SYS_rt_sigprocmask, arguments) };
        }
    }
}

unsafe extern "C" {
    /// Puts our handler in front of glibc's, which appears when glibc first needs the signal.
    pub safe fn cgc_install_stop_handler(signal: i32) -> bool;
    safe fn cgc_handled_signals() -> u64;
    /// Whether a handler of the program's has run to its end since the last call.
    pub safe fn cgc_has_handler_returned() -> bool;
    safe fn cgc_defer_signals() -> u64;
    safe fn cgc_signals_being_deferred() -> u64;
    static cgc_deferred_signals: [libc::siginfo_t; 64];
    safe fn cgc_stop_deferring() -> u64;
    safe fn cgc_restore_handlers();
}

/// Keeps the program's handlers from running in this thread until dropped. Unlike [`Blocked`], it
/// does not send the main thread's signals to other threads. See `cshim/stop/deferral.c`.
pub struct Deferred {
    signals: u64,
    others: Option<Blocked>,
}

impl Deferred {
    pub fn all() -> Self {
        // Another thread goes by the last pause, since it may make none itself.
        if process::thread_id() == process::id() {
            reserve_for_main(0);
        }
        let signals = cgc_defer_signals();
        let others = Some(Blocked::only(!signals));
        Self { signals, others }
    }

    /// Where the deferred signals are kept, with their values.
    pub fn extent() -> Extent {
        Extent::new(
            Address::of(&raw const cgc_deferred_signals),
            size_of::<[libc::siginfo_t; 64]>(),
        )
    }
}

impl Drop for Deferred {
    fn drop(&mut self) {
        give_way_to_main();
        if let Some(mut others) = self.others.take_if(|_| self.signals != 0) {
            others.0 |= cgc_stop_deferring();
            drop(others);
            cgc_restore_handlers();
        }
    }
}

static FOR_MAIN: Word = Word::new(0);

/// Says which signals the stopped main thread does not block. Those that are mostly sent to one
/// thread are left out, since that would wait for them in vain.
pub fn reserve_for_main(unblocked: u64) {
    use libc::{SIGIO, SIGPIPE, SIGPROF, SIGURG, SIGVTALRM};
    let for_a_thread = bit(SIGPIPE) | bit(SIGPROF) | bit(SIGVTALRM) | bit(SIGIO) | bit(SIGURG);
    let standard = bit(STOP_IN_PLACE) - 1;
    FOR_MAIN.set((unblocked & cgc_handled_signals() & standard & !for_a_thread) as usize);
}

/// Comes before another thread unblocks signals. A signal for the process waits in a shared queue
/// until the main thread gets a processor, and any thread that unblocks it meanwhile takes it.
pub fn give_way_to_main() {
    for _ in 0..200 {
        let reserved = FOR_MAIN.get() as u64;
        if reserved == 0 || pending() & reserved == 0 {
            return;
        }
        futex::wait(&AtomicU32::new(0), 0, Some(50 * MICROSECOND));
    }
}

/// Whether the program has ever set a handler through glibc.
pub fn program_has_handlers() -> bool {
    cgc_handled_signals() != 0
}

/// The blocked signals that wait for this thread or for the process.
pub fn pending() -> u64 {
    let mut set = u64::MAX;
    // SAFETY: `set` is writable.
    let _ = unsafe { syscall!(SYS_rt_sigpending, &raw mut set, SET_BYTES) };
    set
}

/// Runs a write of ours, and discards the signals with which the kernel answers a closed pipe or a
/// file size limit.
pub fn without_write_signals<R>(write: impl FnOnce() -> R) -> R {
    let signals = bit(libc::SIGPIPE) | bit(libc::SIGXFSZ);
    let _blocked = Blocked::only(signals);
    let fresh = signals & !pending();
    let result = write();
    let no_wait = [0_usize; 2];
    // SAFETY: the set and the timeout are valid, and no details are asked for.
    while unsafe {
        syscall!(
            SYS_rt_sigtimedwait,
            &raw const fresh,
            0,
            no_wait.as_ptr(),
            SET_BYTES
        )
    }
    .is_ok()
    {}
    result
}

/// This thread's alternate signal stack, which perhaps only the kernel points at.
pub fn alternate_stack() -> Address {
    Address::of(signal_stack().ss_sp)
}

/// Whether this thread runs on its alternate stack, with less than `bytes` of it left.
pub fn is_short_of_stack(bytes: usize) -> bool {
    tls::SIGNAL_STACK.get() != 0 && {
        let stack = signal_stack();
        let left = (&raw const stack).addr().wrapping_sub(stack.ss_sp.addr());
        left < bytes.min(stack.ss_size)
    }
}

fn signal_stack() -> libc::stack_t {
    let mut stack = libc::stack_t {
        ss_sp: core::ptr::null_mut(),
        ss_flags: 0,
        ss_size: 0,
    };
    // SAFETY: `stack` is writable.
    let _ = unsafe { syscall!(SYS_sigaltstack, 0, &raw mut stack) };
    stack
}

/// Asks `thread` to stop; its handler receives `ticket`.
pub fn send_stop(thread: i32, signal: i32, ticket: usize) -> Result<(), Errno> {
    #[repr(C)]
    struct Info {
        signal: i32,
        errno: i32,
        code: i32,
        timer: usize,
        value: usize,
        rest: [usize; 12],
    }
    // `execve` drops pending timer signals. Any other kind would kill the new program.
    let code = libc::SI_TIMER;
    let info = Info {
        signal,
        errno: 0,
        code,
        timer: 0,
        value: ticket,
        rest: [0; 12],
    };
    // SAFETY: `info` has the layout of a `siginfo_t`.
    unsafe {
        syscall!(
            SYS_rt_tgsigqueueinfo,
            process::id(),
            thread,
            signal,
            &raw const info
        )
    }
    .map(drop)
}
