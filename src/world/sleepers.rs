//! Asking the kernel which calls the threads sleep in, for code that does not show their numbers.
//!
//! A runtime such as Go's passes the number in a register that the result then replaces, so the stop
//! handler cannot prove it from the code. /proc has it while the thread still sleeps. That is read
//! before a process's first stop, and before later ones only once a handler has needed it.

use crate::base::hash::mix;
use crate::base::relaxed::{Flag, Word};
use crate::base::text::{number, words};
use crate::os::{Errno, proxy, thread};
use libc::c_long;

/// These keep their own deadline, so going on with one never makes it longer.
const SLEEPS: [c_long; 9] = [
    libc::SYS_nanosleep,
    libc::SYS_clock_nanosleep,
    libc::SYS_futex,
    libc::SYS_poll,
    libc::SYS_ppoll,
    libc::SYS_select,
    libc::SYS_pselect6,
    libc::SYS_pause,
    libc::SYS_rt_sigsuspend,
];
const NUMBERS: usize = 1024;
const MOST_CALLS: usize = 1024;

/// A call's six arguments, the stack pointer, and the address that it returns to.
type Registers = [usize; 8];

struct Sleepers {
    has_looked: Flag,
    is_wanted: Flag,
    count: Word,
    /// A hash of the registers, with the number in its low bits. A late handler cannot read half of that.
    calls: [Word; MOST_CALLS],
}

static SLEEPERS: Sleepers = Sleepers {
    has_looked: Flag::new(false),
    is_wanted: Flag::new(false),
    count: Word::new(0),
    calls: [const { Word::new(0) }; MOST_CALLS],
};

fn key(registers: &Registers) -> usize {
    let hash = (registers.iter()).fold(0, |hash, &word| mix(hash, word as u64));
    hash as usize / NUMBERS
}

/// Comes just before a stop. A call that it misses fails with `EINTR`, as after any signal.
/// It fails only if its thread is stuck, which could then not be stopped.
pub(super) fn survey() -> Result<(), Errno> {
    SLEEPERS.count.set(0);
    let is_due = || !SLEEPERS.has_looked.replace(true) || SLEEPERS.is_wanted.get();
    if thread::is_alone() || !is_due() || !proxy::can_close_range() {
        return Ok(());
    }
    let outcome = proxy::FOR_ROOTS.run_with_own_files((), |(), progress| {
        thread::for_each_in_proc(|thread| {
            if progress.goes_on()
                && let Some((number, registers)) = sleep_of(thread)
                && let Some(call) = SLEEPERS.calls.get(SLEEPERS.count.get())
            {
                call.set(key(&registers) * NUMBERS + number);
                SLEEPERS.count.add(1);
            }
        })
    });
    outcome.map(drop)
}

fn sleep_of(thread: i32) -> Option<(usize, Registers)> {
    let mut line = [0; 192];
    let mut fields = words(thread::read_in_proc(thread, "syscall", &mut line)?);
    let call = number(fields.next()?, 10).filter(|&it| SLEEPS.contains(&(it as c_long)))?;
    let mut registers = Registers::default();
    for register in &mut registers {
        *register = number(fields.next()?.strip_prefix(b"0x")?, 16)?;
    }
    Some((call, registers))
}

/// The number of the call in which a thread slept with these `registers` before this stop, or -1.
///
/// # Safety
/// `registers` must point to eight words.
pub unsafe extern "C" fn number_of(registers: *const usize) -> c_long {
    SLEEPERS.is_wanted.set(true);
    // SAFETY: the caller's promise.
    let key = key(unsafe { &*registers.cast() });
    let calls = SLEEPERS.calls.iter().take(SLEEPERS.count.get());
    let found = calls.map(Word::get).find(|call| call / NUMBERS == key);
    found.map_or(-1, |call| (call % NUMBERS) as c_long)
}
