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

struct Life {
    /// The record of this program's [`topic::RUNNING`], by which other notes name it.
    program: Word,
    /// The process that is counted there. A child of `vfork` shares these words, and is not.
    counted: Word,
    is_running: Flag,
    began_at: Word,
    /// The processor time up to which the ledger has been told.
    worked: Word,
}

static LIFE: Life = Life {
    program: Word::new(0),
    counted: Word::new(0),
    is_running: Flag::new(false),
    began_at: Word::new(0),
    worked: Word::new(0),
};

/// How much of the life no marking has judged.
struct Blindness {
    /// The record of this process's [`topic::UNSEEN`], once a marking has judged nothing.
    note: Word,
    is_noted: Flag,
    /// All markings, and those of them that judged nothing.
    markings: Word,
    blind_markings: Word,
    /// When markings began to fail, or zero if the latest did not; and how long earlier such spells were.
    since: Word,
    time: Word,
}

static BLINDNESS: Blindness = Blindness {
    note: Word::new(0),
    is_noted: Flag::new(false),
    markings: Word::new(0),
    blind_markings: Word::new(0),
    since: Word::new(0),
    time: Word::new(0),
};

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
    LIFE.program
        .set(Note::new(topic::RUNNING, base_name(path)).add(0));
    begin();
}

/// Counts a new process.
pub fn begin() {
    LIFE.counted.set(process::id() as usize);
    let counts = [
        &BLINDNESS.note,
        &BLINDNESS.markings,
        &BLINDNESS.blind_markings,
        &BLINDNESS.since,
        &BLINDNESS.time,
    ];
    counts.iter().for_each(|it| it.set(0));
    BLINDNESS.is_noted.set(false);
    LIFE.began_at.set(clock::now() as usize);
    LIFE.worked.set(processor_time());
    LIFE.is_running.set(false);
    go_on();
}

/// In a sandbox the ID is not to be had.
pub(super) fn is_counted() -> bool {
    LIFE.counted.get() != 0 && [0, LIFE.counted.get()].contains(&(process::id() as usize))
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
    if is_counted() && !LIFE.is_running.replace(true) {
        ledger::count(LIFE.program.get(), 1);
    }
}

/// The process is about to end, or to run another program.
pub fn end() {
    if is_counted() && LIFE.is_running.replace(false) {
        ledger::count(LIFE.program.get(), -1);
        let now = processor_time();
        let unreported = now.saturating_sub(LIFE.worked.replace(now));
        ledger::add(header::WORKED, unreported as i64);
    }
}

/// Counts the process as ended, for when nothing more of it can be judged.
pub fn stop() {
    end();
    LIFE.counted.set(0);
}

pub(super) fn about_program(topic: u64, text: &[u8]) -> Note<'_> {
    Note::new(topic, text).about(LIFE.program.get())
}

pub fn note_abort() {
    about_program(topic::ABORTED, b"").add(1);
}

/// Keeps the first of the causes for which markings in a row judged nothing.
#[inline(never)]
pub fn note_unseen(cause: &dyn Display) {
    BLINDNESS.markings.add(1);
    BLINDNESS.blind_markings.add(1);
    if BLINDNESS.since.replace_if(0, clock::now() as usize | 1) && !BLINDNESS.is_noted.replace(true)
    {
        let cause = Text::<256>::format(format_args!("{cause}"));
        BLINDNESS
            .note
            .set(about_program(topic::UNSEEN, cause.as_bytes()).add(1));
    }
}

/// Takes the note back once only a slight share of the process's life has gone unjudged.
pub fn note_seen() {
    let (now, markings) = (clock::now() as usize, BLINDNESS.markings.add(1) + 1);
    if let since @ 1.. = BLINDNESS.since.replace(0) {
        BLINDNESS.time.add(now.saturating_sub(since));
    }
    let is_slight = |part: usize, whole: usize| is_slight_share(part as u64, whole as u64);
    if is_slight(BLINDNESS.blind_markings.get(), markings)
        && is_slight(BLINDNESS.time.get(), now - LIFE.began_at.get())
        && BLINDNESS.is_noted.replace(false)
        && is_counted()
    {
        ledger::count(BLINDNESS.note.get(), -1);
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
    if LIFE.program.get() == 0 || path.is_null() {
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
