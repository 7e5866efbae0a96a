//! Adds to the ledger that `cgc_abi::ledger` describes. Other processes do the same at the same time and
//! may be killed halfway, so nothing here waits or locks.

use crate::base::hash::{as_words, mix};
use crate::base::relaxed::Word;
use crate::base::{Address, Extent};
use crate::os::file::File;
use crate::os::region::Region;
use crate::os::{Errno, memory};
use cgc_abi::ledger::{MAGIC, Mode, VERSION, WORDS, header, record};
use core::ffi::CStr;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const BYTES: usize = WORDS * size_of::<u64>();

/// Mapped over a region of our own, so that it is not scanned as a root.
static MEMORY: Region = Region::new();
static MAPPED_WORDS: Word = Word::new(0);

/// Maps the ledger, and returns its mode.
pub fn open(path: &CStr) -> Result<Mode, Errno> {
    let file = File::open_with(path, libc::O_RDWR)?;
    let mut start = [[0; 8]; 3];
    file.read_at(start.as_flattened_mut(), 0)?;
    let start = start.map(u64::from_le_bytes);
    let is_ours = (start[header::MAGIC], start[header::VERSION]) == (MAGIC, VERSION)
        && file.read_at(&mut [0], BYTES - 1) == Ok(1);
    let mut modes = [Mode::Check, Mode::Sample, Mode::Exact].into_iter();
    let mode = modes
        .find(|&mode| is_ours && mode as u64 == start[header::MODE])
        .ok_or(Errno::INVALID)?;

    MEMORY.reserve(BYTES)?;
    let place = Extent::new(MEMORY.base(), BYTES);
    let flags = libc::MAP_SHARED | libc::MAP_FIXED;
    // SAFETY: replaces only the unused region, and the file is long enough to back all of it.
    unsafe { memory::mmap(place, memory::READ_WRITE, flags, file.descriptor()) }?;
    // The kernel would read ahead through the file's gaps.
    memory::Hint::NoReadAhead.give(place);
    MAPPED_WORDS.set(WORDS);
    Ok(mode)
}

/// Makes an empty ledger in this process's own memory, where the command reads it, and returns its
/// address. That works whatever files the process can reach.
pub fn create(mode: Mode) -> Result<Address, Errno> {
    MEMORY.reserve(BYTES)?;
    discard();
    MAPPED_WORDS.set(WORDS);
    set_once(header::MAGIC, MAGIC);
    set_once(header::VERSION, VERSION);
    set_once(header::MODE, mode as u64);
    set_once(header::RECLAIM, 1);
    Ok(MEMORY.base())
}

/// Gives back the pages of what [`create`] made.
pub fn discard() {
    MAPPED_WORDS.set(0);
    // SAFETY: the pages stay mapped, and are only ever used as atomic words.
    unsafe { memory::discard(MEMORY.extent()) };
}

fn word(index: usize) -> Option<&'static AtomicU64> {
    // SAFETY: that many words are mapped for good.
    (index < MAPPED_WORDS.get())
        .then(|| unsafe { &*MEMORY.base().as_ptr::<AtomicU64>().add(index) })
}

pub fn get(index: usize) -> u64 {
    word(index).map_or(0, |word| word.load(Acquire))
}

pub fn add(index: usize, amount: i64) {
    if let Some(word) = word(index) {
        word.fetch_add(amount as u64, Relaxed);
    }
}

pub fn set(index: usize, value: u64) {
    word(index).inspect(|word| word.store(value, Release));
}

pub fn set_once(index: usize, value: u64) {
    word(index).map(|word| word.compare_exchange(0, value, Relaxed, Relaxed));
}

fn bucket(key: u64) -> usize {
    header::BUCKETS.start + key as usize % header::BUCKETS.len()
}

pub fn find_or_insert(
    kind: u64,
    key: u64,
    body: impl Iterator<Item = u64> + Clone,
) -> Option<usize> {
    let found = find_all(kind, key).next();
    found.or_else(|| insert(kind, key, body))
}

fn find_all(kind: u64, key: u64) -> impl Iterator<Item = usize> {
    let chain = core::iter::successors(Some(get(bucket(key)) as usize), |&at| {
        Some(get(at + record::NEXT) as usize)
    });
    let records = chain
        .take_while(|at| (1..WORDS).contains(at))
        .take(WORDS / record::BODY);
    records.filter(move |&at| get(at + record::KEY) == key && get(at + record::KIND) == kind)
}

/// `None` when the ledger is full. A race may insert one key twice, which readers allow for.
pub fn insert(kind: u64, key: u64, body: impl Iterator<Item = u64> + Clone) -> Option<usize> {
    let length = body.clone().count();
    let used = word(header::USED)?.fetch_add((record::BODY + length) as u64, Relaxed);
    let at = header::BUCKETS.end + (used as usize).min(WORDS);
    let fields = [
        (record::KEY, key),
        (record::KIND, kind),
        (record::LENGTH, length as u64),
    ];
    for (offset, value) in fields.into_iter().chain((record::BODY..).zip(body)) {
        word(at + offset)?.store(value, Relaxed);
    }
    let next = word(at + record::NEXT)?;
    let link = |older| {
        next.store(older, Relaxed);
        Some(at as u64)
    };
    word(bucket(key))?
        .fetch_update(Release, Relaxed, link)
        .ok()
        .map(|_| at)
}

/// Names a record of the kind [`record::NOTE`].
pub struct Note<'a> {
    pub topic: u64,
    pub about: usize,
    pub text: &'a [u8],
    /// The part of the text that tells it from other notes.
    pub key: &'a [u8],
}

impl<'a> Note<'a> {
    const LONGEST_TEXT: usize = 256;

    pub fn new(topic: u64, text: &'a [u8]) -> Self {
        let text = &text[..text.len().min(Self::LONGEST_TEXT)];
        Self {
            topic,
            about: 0,
            text,
            key: text,
        }
    }

    pub fn about(self, about: usize) -> Self {
        Self { about, ..self }
    }

    fn hash(&self) -> u64 {
        as_words(self.key).fold(mix(mix(self.topic, 0), self.about as u64), mix)
    }

    /// Adds to its count, and returns its record, or 0 if there is no room.
    pub fn add(&self, amount: i64) -> usize {
        let body = [0, self.topic, self.about as u64].into_iter();
        let at =
            find_or_insert(record::NOTE, self.hash(), body.chain(as_words(self.text))).unwrap_or(0);
        count(at, amount);
        at
    }

    /// Takes one from its count, if that is above zero.
    pub fn take(&self) -> bool {
        let less = |count: u64| (count as i64 > 0).then(|| count - 1);
        find_all(record::NOTE, self.hash())
            .filter_map(|at| word(at + record::BODY))
            .any(|count| count.fetch_update(Relaxed, Relaxed, less).is_ok())
    }
}

/// Adds to the count of the note at `at`, unless that is 0.
pub fn count(at: usize, amount: i64) {
    if at != 0 {
        add(at + record::BODY, amount);
    }
}
