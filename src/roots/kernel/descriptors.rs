//! Looking at what waits behind the process's descriptors, without consuming it.

use crate::base::Stopped;
use crate::base::text::{Text, number, words};
use crate::os::file::{self, File, Identity};
use crate::os::{Errno, Table, writes};
use crate::syscall;

const SMALLEST_TABLE: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Pipe,
    Socket,
    CharacterDevice,
    /// An epoll set, an event counter, or another object with no file behind it.
    Special,
}

/// Visits the open descriptors that can hold data for the process.
pub fn for_each(
    _: &Stopped,
    scratch: &mut Table<u8>,
    mut visit: impl FnMut(i32, Kind, &mut Table<u8>) -> Result<(), Errno>,
) -> Result<(), Errno> {
    for_each_open(table_size(scratch)?, |descriptor| {
        classify(descriptor)?.map_or(Ok(false), |(kind, _)| {
            visit(descriptor, kind, scratch).map(|()| true)
        })
    })
}

/// `None` for a descriptor that is closed, or can hold no data for the process.
pub(super) fn classify(descriptor: i32) -> Result<Option<(Kind, Identity)>, Errno> {
    let identity = match file::identify_unless_stored(descriptor) {
        Ok(Some(identity)) => identity,
        Err(error) if error.is_refusal() || error.is_shortage() => return Err(error),
        _ => return Ok(None),
    };
    let kind = match identity.kind {
        libc::S_IFIFO => Kind::Pipe,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharacterDevice,
        0 => Kind::Special,
        _ => return Ok(None),
    };
    Ok(Some((kind, identity)))
}

/// Visits, in order, the open descriptors in a table of `size`, and some closed ones. `visit` tells
/// whether it found one of interest, and then the next is likely to be open too.
pub(super) fn for_each_open(
    size: usize,
    mut visit: impl FnMut(i32) -> Result<bool, Errno>,
) -> Result<(), Errno> {
    const WORTH_LISTING: usize = 128;
    const SAMPLES: usize = 32;
    const LONG_GAP: i32 = 64;
    // Numbers are tried in turn while they are dense, as an entry of the list costs as much as eight.
    let mut dense_end = size as i32;
    if size >= WORTH_LISTING {
        let samples = (0..size as i32).step_by(size / SAMPLES).filter(is_open);
        let (count, last) = samples.fold((0, 0), |(count, _), it| (count + 1, it));
        dense_end = if count > SAMPLES / 8 { last } else { 0 };
    }
    let (mut is_likely, mut last_open) = (false, 0);
    for descriptor in 0..size as i32 {
        if descriptor > dense_end + LONG_GAP && descriptor > last_open + LONG_GAP {
            if list_after(last_open, &mut visit)? {
                break;
            }
            dense_end = size as i32;
        }
        let is_known = !is_likely && is_open(&descriptor);
        is_likely = (is_likely || is_known) && visit(descriptor)?;
        if is_known || is_likely {
            last_open = descriptor;
        }
    }
    Ok(())
}

/// Visits the descriptors above `open`, and tells whether they could be listed. If not, it has visited none.
fn list_after(
    open: i32,
    visit: &mut impl FnMut(i32) -> Result<bool, Errno>,
) -> Result<bool, Errno> {
    let Ok(list) = File::open(c"/proc/thread-self/fd") else {
        return Ok(false);
    };
    // SAFETY: the file is ours. Linux puts each number two places on, after the dots.
    let _ = unsafe { syscall!(SYS_lseek, list.descriptor(), open + 2, libc::SEEK_SET) };
    let (mut is_in_place, mut outcome) = (None, Ok(false));
    list.for_each_number(|number| {
        let number = number as i32;
        if *is_in_place.get_or_insert(number <= open) && number > open {
            outcome = outcome.and_then(|_| visit(number));
        }
    })?;
    outcome.map(|_| is_in_place == Some(true))
}

/// The descriptors of [`Kind::Special`] among the first 256. Takes no descriptor itself, so other
/// threads may run.
pub fn low_special_ones() -> impl Iterator<Item = i32> {
    const MOST: usize = 256;
    let mut size = SMALLEST_TABLE;
    while size < MOST && is_inside_table(size, &mut [0; MOST / 8]) == Ok(true) {
        size *= 2;
    }
    let is_special = |&descriptor: &i32| file::kind(descriptor) == Ok(0);
    (0..size as i32).filter(is_open).filter(is_special)
}

/// The cheapest way to pass over closed descriptors.
fn is_open(&descriptor: &i32) -> bool {
    // SAFETY: reads a flag.
    unsafe { syscall!(SYS_fcntl, descriptor, libc::F_GETFD) != Err(Errno(libc::EBADF)) }
}

/// A bound on the open descriptors. The size of the kernel's table is a power of two.
pub(super) fn table_size(set: &mut Table<u8>) -> Result<usize, Errno> {
    let mut size = SMALLEST_TABLE;
    loop {
        set.clear();
        set.resize(size / 8 + 8, 0)?;
        if !is_inside_table(size, set)? {
            return Ok(size);
        }
        size *= 2;
    }
}

/// `select` complains of a closed descriptor inside the kernel's table but ignores one beyond it.
/// `number` must be a multiple of 64, and `set` all zero.
fn is_inside_table(number: usize, set: &mut [u8]) -> Result<bool, Errno> {
    if is_open(&(number as i32)) {
        return Ok(true);
    }
    let set = &mut set[..number / 8 + 8];
    set[number / 8] = 1;
    let mut no_wait = [0_usize; 2];
    // SAFETY: the set has `number + 1` bits, in whole words.
    match unsafe {
        syscall!(
            SYS_pselect6,
            number + 1,
            set.as_mut_ptr(),
            0,
            0,
            no_wait.as_mut_ptr()
        )
    } {
        Err(Errno(libc::EBADF)) => Ok(true),
        outcome => outcome.map(|_| false),
    }
}

pub fn queued(descriptor: i32, request: u64) -> Result<usize, Errno> {
    let mut bytes = 0_i32;
    // SAFETY: both requests that are passed here write one integer.
    unsafe { syscall!(SYS_ioctl, descriptor, request, &raw mut bytes) }?;
    Ok(bytes as usize)
}

/// Only for what has no file server behind it, since that may be one of the stopped threads.
pub fn inode(descriptor: i32) -> Result<usize, Errno> {
    let mut status = core::mem::MaybeUninit::<libc::stat>::zeroed();
    // SAFETY: `status` is writable, and any bytes make a valid `stat`.
    unsafe {
        syscall!(SYS_fstat, descriptor, status.as_mut_ptr())?;
        Ok(status.assume_init().st_ino as usize)
    }
}

/// Visits the data words of an epoll set, or the value of an event counter.
pub fn for_each_stored_word(descriptor: i32, mut visit: impl FnMut(usize)) -> Result<(), Errno> {
    let path = Text::<48>::format(format_args!("/proc/thread-self/fdinfo/{descriptor}"));
    let information = file::with_spare(|| File::open(path.as_c_str()))?;
    for_each_word_in(&information, |word| {
        visit(word);
        Ok(())
    })
}

pub(super) fn for_each_word_in(
    information: &File,
    mut visit: impl FnMut(usize) -> Result<(), Errno>,
) -> Result<(), Errno> {
    information.for_each_line(|line| {
        if line.starts_with(b"API:") {
            writes::note_programs_own();
        }
        let mut rest =
            words(line).skip_while(|&word| word != b"data:" && word != b"eventfd-count:");
        rest.nth(1)
            .and_then(|digits| number(digits, 16))
            .map_or(Ok(()), &mut visit)
    })
}
