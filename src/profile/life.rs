//! What becomes of this process and of the programs that it launches, as notes in the ledger.
//!
//! A process that crashes or escapes cannot say so. So the note is made beforehand and taken back
//! when all has gone well, and the command reports the notes that are left.

use super::ledger::{self, Note};
use crate::arch::linux::LOADER_NAME;
use crate::base::Address;
use crate::base::relaxed::{Flag, Word};
use crate::base::text::Text;
use crate::os::{clock, confinement, process};
use cgc_abi::ledger::{header, is_slight_share, topic};
use core::ffi::{CStr, c_char};
use core::fmt::Display;

/// The record of this program's [`topic::RUNNING`], by which other notes name it.
static PROGRAM: Word = Word::new(0);
/// The process that is counted there. A child of `vfork` shares these words, and is not.
static COUNTED: Word = Word::new(0);
static IS_RUNNING: Flag = Flag::new(false);
/// The record of this process's [`topic::UNSEEN`], once a marking has judged nothing.
static UNSEEN: Word = Word::new(0);
static IS_UNSEEN: Flag = Flag::new(false);
/// All markings, and those of them that judged nothing.
static MARKINGS: Word = Word::new(0);
static BLIND_MARKINGS: Word = Word::new(0);
static BEGAN_AT: Word = Word::new(0);
/// When markings began to fail, or zero if the latest did not; and how long earlier such spells were.
static BLIND_SINCE: Word = Word::new(0);
static BLIND_TIME: Word = Word::new(0);
/// The processor time up to which the ledger has been told.
static WORKED: Word = Word::new(0);

fn base_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// A launch is known by its last component, since only glibc sees what a search of `PATH` finds.
fn launch_of(path: &[u8]) -> Note<'_> {
    Note {
        key: base_name(path),
        ..Note::new(topic::LAUNCHED, path)
    }
}

fn is_first_process() -> bool {
    ledger::get(header::FIRST_PROCESS) == process::id() as u64
}

/// Called once, as the library starts in a program.
pub fn start() {
    let path = process::run_as();
    ledger::set_once(header::FIRST_PROCESS, process::id() as u64);
    if is_first_process() {
        Note::new(topic::FIRST_REPLACED, b"").take();
    }
    // `execvp` hands a script without `#!` to the shell, and a loader that is run by name puts its
    // program's name in place of its own.
    let script = process::first_argument().filter(|_| path == b"/bin/sh");
    let mut names = [Some(path), script, Some(LOADER_NAME)]
        .into_iter()
        .flatten();
    if !names.any(|name| launch_of(name).take()) {
        Note::new(topic::UNANNOUNCED, b"").add(1);
    }
    PROGRAM.set(Note::new(topic::RUNNING, base_name(path)).add(0));
    begin();
}

/// Counts a new process.
pub fn begin() {
    COUNTED.set(process::id() as usize);
    let counts = [
        &UNSEEN,
        &MARKINGS,
        &BLIND_MARKINGS,
        &BLIND_SINCE,
        &BLIND_TIME,
    ];
    counts.iter().for_each(|it| it.set(0));
    IS_UNSEEN.set(false);
    BEGAN_AT.set(clock::now() as usize);
    WORKED.set(processor_time());
    IS_RUNNING.set(false);
    go_on();
}

/// In a sandbox the ID is not to be had.
pub(super) fn is_counted() -> bool {
    COUNTED.get() != 0 && [0, COUNTED.get()].contains(&(process::id() as usize))
}

/// In nanoseconds; zero if it cannot be asked for.
pub(super) fn processor_time() -> usize {
    let usage = confinement::may_ask_residency().then(|| process::usage(libc::RUSAGE_SELF));
    let nanoseconds =
        |time: libc::timeval| (time.tv_sec * 1_000_000 + time.tv_usec) as usize * 1000;
    usage
        .flatten()
        .map_or(0, |it| nanoseconds(it.ru_utime) + nanoseconds(it.ru_stime))
}

/// Undoes [`end`], after an `exec` that failed.
pub fn go_on() {
    if is_counted() && !IS_RUNNING.replace(true) {
        ledger::count(PROGRAM.get(), 1);
    }
}

/// The process is about to end, or to run another program.
pub fn end() {
    if is_counted() && IS_RUNNING.replace(false) {
        ledger::count(PROGRAM.get(), -1);
        let now = processor_time();
        let unreported = now.saturating_sub(WORKED.replace(now));
        ledger::add(header::WORKED, unreported as i64);
    }
}

/// Counts the process as ended, for when nothing more of it can be judged.
pub fn stop() {
    end();
    COUNTED.set(0);
}

pub(super) fn about_program(topic: u64, text: &[u8]) -> Note<'_> {
    Note::new(topic, text).about(PROGRAM.get())
}

pub fn note_abort() {
    about_program(topic::ABORTED, b"").add(1);
}

/// Keeps the first of the causes for which markings in a row judged nothing.
#[inline(never)]
pub fn note_unseen(cause: &dyn Display) {
    MARKINGS.add(1);
    BLIND_MARKINGS.add(1);
    if BLIND_SINCE.replace_if(0, clock::now() as usize | 1) && !IS_UNSEEN.replace(true) {
        let cause = Text::<256>::format(format_args!("{cause}"));
        UNSEEN.set(about_program(topic::UNSEEN, cause.as_bytes()).add(1));
    }
}

/// Takes the note back once only a slight share of the process's life has gone unjudged.
pub fn note_seen() {
    let (now, markings) = (clock::now() as usize, MARKINGS.add(1) + 1);
    if let since @ 1.. = BLIND_SINCE.replace(0) {
        BLIND_TIME.add(now.saturating_sub(since));
    }
    let is_slight = |part: usize, whole: usize| is_slight_share(part as u64, whole as u64);
    if is_slight(BLIND_MARKINGS.get(), markings)
        && is_slight(BLIND_TIME.get(), now - BEGAN_AT.get())
        && IS_UNSEEN.replace(false)
        && is_counted()
    {
        ledger::count(UNSEEN.get(), -1);
    }
}

/// Notes that `path` is about to be run or, with a `count` of -1, that this failed. `command` is
/// what a shell at `path` is to run, or null.
///
/// # Safety
/// The arguments must be fit for `execve`, or null.
pub unsafe extern "C" fn note_launch(
    path: *const c_char,
    command: *const c_char,
    environment: *const *mut c_char,
    in_place: bool,
    count: i64,
) {
    if PROGRAM.get() == 0 || path.is_null() {
        return;
    }
    // SAFETY: the caller's promise.
    let text = |string| unsafe { CStr::from_ptr(string) }.to_bytes();
    let has = |name: &[u8]| {
        // SAFETY: the caller's promise.
        let mut entries = unsafe { process::entries_of(Address::of(environment)) };
        entries.any(|entry| entry.len() > name.len() && entry.starts_with(name))
    };
    let shown = text(if command.is_null() { path } else { command });
    let note = match (has(b"LD_PRELOAD="), has(b"CGC_TRACE=")) {
        (true, true) => launch_of(text(path)),
        (true, false) => Note::new(topic::WITHOUT_LEDGER, shown),
        (false, true) => Note::new(topic::WITHOUT_LIBRARY, shown),
        (false, false) => Note::new(topic::WITHOUT_BOTH, shown),
    };
    note.add(count);
    if in_place && is_counted() && is_first_process() {
        Note::new(topic::FIRST_REPLACED, b"").add(count);
    }
}
