//! Creates and reads the ledger that `cgc_abi::ledger` describes. It lies in the traced program's memory,
//! where a wild write can reach it, so nothing in it is trusted.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;
use std::{env, slice};

use anyhow::{Context, Result, ensure};
use cgc_abi::ledger::{
    FRAME_ADDRESS_BITS, MAGIC, Mode, STACK_DEPTH, VERSION, WORDS, counters, header, history,
    record, topic,
};
use memmap2::{Advice, MmapRaw};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;
use tempfile::{Builder, NamedTempFile, TempDir};

use super::history::{Holder, Process, text};
use super::notes::{Note, Notes};
use super::sampled::Sampled;
use super::site::Tally;

const BYTES: u64 = (WORDS * size_of::<u64>()) as u64;

/// An executable or library, as it was when the program had it loaded.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Module {
    pub path: PathBuf,
    pub build_id: Vec<u8>,
}

/// A call instruction, by its address in the module's file. Generated code has no module.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub address: u64,
    pub module: Option<Rc<Module>>,
}

/// Grouping stacks compares many places, and paths are slow to order. Equal ones mostly share an `Rc`.
impl Ord for Place {
    fn cmp(&self, other: &Self) -> Ordering {
        if self == other {
            return Ordering::Equal;
        }
        (self.address, &self.module).cmp(&(other.address, &other.module))
    }
}

impl PartialOrd for Place {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Debug, Default)]
pub struct RawSite {
    pub lost: Tally,
    pub hidden: Tally,
    /// Whether sparing would not have kept all that the site lost. Only for sites of hidden blocks.
    pub is_unspared: bool,
    /// Lost bytes by whether another lost block pointed to them, as far as markings looked.
    pub direct: u64,
    pub indirect: u64,
    /// Bytes that only the last marking of a process found lost, and those of them that an earlier
    /// one had reached.
    pub lost_last: u64,
    pub outlived: u64,
    /// Lost bytes that were reclaimed, and not spared.
    pub reclaimed: u64,
    /// Indirect bytes, by the stack that heads the structure which they are in.
    pub held_by: Vec<(Vec<Place>, u64)>,
    /// Innermost first. Empty for the stacks that the ledger had no room for.
    pub stack: Vec<Place>,
}

/// The header's counters, and the sites.
pub struct Findings {
    pub starts: u64,
    pub unfinished: u64,
    pub markings: u64,
    pub skipped: u64,
    pub is_estimate: bool,
    pub sites: Vec<RawSite>,
    /// False if the library is of release 0.1.0, which leaves what follows empty.
    pub has_notes: bool,
    pub notes: Notes,
    /// The processor time of the processes that ended under the library.
    pub worked: Duration,
    /// Whether a record found no room.
    pub is_full: bool,
    /// Whether a history may have found none.
    pub is_half_full: bool,
    pub is_reclaiming: bool,
    /// Those that took enough memory to have histories.
    pub processes: Vec<Process>,
    /// Where several running processes were sampled, each one's part.
    pub sampled: Vec<Sampled>,
    /// Sentences on running processes that were left out.
    pub remarks: Vec<String>,
}

pub struct Ledger {
    memory: MmapRaw,
    file: NamedTempFile,
    _directory: TempDir,
}

impl Ledger {
    pub fn create(mode: Mode, reclaim: bool) -> Result<Self> {
        let parent = path::absolute(env::temp_dir())?;
        Self::create_in(&parent, mode, reclaim).with_context(|| {
            format!(
                "cannot create a file in {}; set TMPDIR to another place",
                parent.display()
            )
        })
    }

    fn create_in(parent: &Path, mode: Mode, reclaim: bool) -> Result<Self> {
        // A write that found the disk full would kill the program.
        let disk = statvfs(parent)?;
        let free = disk.blocks_available().saturating_mul(disk.fragment_size());
        ensure!(
            free >= BYTES || disk.blocks() == 0,
            "less than {} MiB are free",
            BYTES >> 20
        );

        // A program that changes user and then runs another must still reach the file. Others
        // cannot, since they can neither list its name nor guess it.
        let directory = Builder::new().prefix("cgc-trace-").tempdir_in(parent)?;
        fs::set_permissions(&directory, Permissions::from_mode(0o711))?;
        let mut secret = [0; 16];
        File::open("/dev/urandom")?.read_exact(&mut secret)?;
        let name = format!("{:x}", u128::from_ne_bytes(secret));
        let file = Builder::new().prefix(&name).tempfile_in(&directory)?;
        fs::set_permissions(&file, Permissions::from_mode(0o666))?;
        file.as_file().set_len(BYTES)?;
        // The disk may also fill later. Not every file system can set room aside.
        let _ = fallocate(file.as_file(), FallocateFlags::empty(), 0, BYTES as i64);

        let memory = MmapRaw::map_raw(file.as_file())?;
        // Or the kernel would read ahead through megabytes of holes.
        memory.advise(Advice::Random)?;
        let ledger = Self {
            memory,
            file,
            _directory: directory,
        };
        for (index, value) in [
            (header::MAGIC, MAGIC),
            (header::VERSION, VERSION),
            (header::MODE, mode as u64),
            (header::RECLAIM, reclaim.into()),
        ] {
            ledger.words()[index].store(value, Relaxed);
        }
        Ok(ledger)
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is that long and page-aligned, and atomics may change at any time.
        unsafe { slice::from_raw_parts(self.memory.as_ptr().cast(), WORDS) }
    }

    pub fn read(&self) -> Result<Findings> {
        Reader::read(self.words())
    }
}

impl Findings {
    /// From the words in use of a running process's ledger.
    pub fn from_copy(words: &[u64]) -> Result<Self> {
        Reader::read(&Vec::from_iter(words.iter().copied().map(AtomicU64::new)))
    }
}

struct Reader<'a> {
    words: &'a [AtomicU64],
    modules: RefCell<HashMap<usize, Rc<Module>>>,
}

impl Reader<'_> {
    fn read(words: &[AtomicU64]) -> Result<Findings> {
        let reader = Reader {
            words,
            modules: RefCell::default(),
        };
        reader
            .findings()
            .context("the program has overwritten the record of its blocks")
    }

    fn word(&self, index: usize) -> Option<u64> {
        Some(self.words.get(index)?.load(Acquire))
    }

    fn findings(&self) -> Option<Findings> {
        (self.word(header::MAGIC)? == MAGIC).then_some(())?;
        let overflow = (header::OVERFLOW..)
            .take(counters::WORDS)
            .map(|index| self.word(index));
        let overflow = self.site(&overflow.collect::<Option<Vec<_>>>()?)?;
        // Each with its record; the header's counters lie as if in the body of one.
        let mut sites = vec![(header::OVERFLOW - record::BODY, overflow)];
        let mut notes = HashMap::new();
        let mut histories = Vec::new();
        let mut visited = 0;
        for bucket in header::BUCKETS {
            let mut at = self.word(bucket)? as usize;
            while at != 0 {
                let (kind, body) = self.record(at)?;
                // Records do not overlap, so a cycle ends before its copies outgrow the ledger.
                visited += (record::BODY + body.len()) as u64;
                (visited <= self.word(header::USED)?.min(WORDS as u64)).then_some(())?;
                match (kind, body) {
                    (record::SITE, body) => sites.push((at, self.site(&body)?)),
                    (record::NOTE, body) => _ = notes.insert(at, note(&body)?),
                    (record::HISTORY, body) => histories.push(body),
                    _ => {}
                }
                at = self.word(at + record::NEXT)? as usize;
            }
        }
        let mut counts = HashMap::<_, u64>::new();
        let mut heads = HashMap::<_, Vec<_>>::new();
        for note in notes.values() {
            if note.topic == topic::HELD_BY
                && let Some(head) = note.text.parse().ok().and_then(|at| self.stack(at))
            {
                let bytes = note.count.max(0) as u64;
                heads.entry(note.about).or_default().push((head, bytes));
            }
            let count = counts.entry((note.topic, note.about)).or_default();
            *count = count.saturating_add_signed(note.count);
        }
        let count = |topic, at| counts.get(&(topic, at)).copied().unwrap_or(0);
        let sites = sites.into_iter().map(|(at, site)| RawSite {
            is_unspared: count(topic::UNSPARED, at) > 0,
            direct: count(topic::DIRECT, at),
            indirect: count(topic::INDIRECT, at),
            lost_last: count(topic::LOST_LAST, at).saturating_add(count(topic::OUTLIVED, at)),
            outlived: count(topic::OUTLIVED, at),
            reclaimed: count(topic::RECLAIMED, at),
            held_by: heads.remove(&at).unwrap_or_default(),
            ..site
        });
        Some(Findings {
            starts: self.word(header::STARTS)?,
            unfinished: self.word(header::UNFINISHED)?,
            markings: self.word(header::MARKINGS)?,
            skipped: self.word(header::SKIPPED)?,
            is_estimate: self.word(header::SAMPLED)? != 0,
            sites: sites.collect(),
            has_notes: self.word(header::FIRST_PROCESS)? != 0,
            notes: Notes::new(&notes),
            worked: Duration::from_nanos(self.word(header::WORKED)?),
            is_full: self.word(header::USED)? > (WORDS - header::BUCKETS.end) as u64,
            is_half_full: self.word(header::USED)? >= WORDS as u64 / 2,
            is_reclaiming: self.word(header::RECLAIM)? != 0,
            processes: self.processes(&histories),
            sampled: Vec::new(),
            remarks: Vec::new(),
        })
    }

    /// A history that makes no sense is left out, since it may be from a later release.
    fn processes(&self, histories: &[Vec<u64>]) -> Vec<Process> {
        let stack = |at| self.stack(at);
        let holder =
            |at| Holder::parse(&self.body(record::HOLDER, at)?, |it| self.place(it), stack);
        let mut processes = BTreeMap::new();
        let mut add = |body: &[u64]| {
            let fields = body.get(..history::CHANGES)?;
            let process = processes
                .entry(fields[history::PROCESS])
                .or_insert_with_key(|&at| Process::parse(&self.body(record::PROCESS, at)?));
            let site = match fields[history::SITE] {
                0 => None,
                at => Some((stack(at)?, holder(fields[history::HOLDER]))),
            };
            process.as_mut()?.add(body, site)
        };
        histories.iter().for_each(|body| _ = add(body));
        processes.into_values().flatten().collect()
    }

    fn stack(&self, at: u64) -> Option<Vec<Place>> {
        Some(self.site(&self.body(record::SITE, at)?)?.stack)
    }

    fn body(&self, kind: u64, at: u64) -> Option<Vec<u64>> {
        let (found, body) = self.record(at as usize)?;
        (found == kind).then_some(body)
    }

    /// The kind and the body.
    fn record(&self, at: usize) -> Option<(u64, Vec<u64>)> {
        (header::BUCKETS.end..WORDS).contains(&at).then_some(())?;
        let length = self.word(at + record::LENGTH)? as usize;
        let body = self.words.get(at + record::BODY..)?.get(..length)?;
        let body = body.iter().map(|word| word.load(Acquire)).collect();
        Some((self.word(at + record::KIND)?, body))
    }

    fn site(&self, body: &[u64]) -> Option<RawSite> {
        let (tallies, frames) = body.split_at_checked(counters::WORDS)?;
        (frames.len() <= STACK_DEPTH).then_some(())?;
        let tally = |at: usize| Tally {
            blocks: tallies[at],
            bytes: tallies[at + 1],
        };
        let stack = frames
            .iter()
            .map(|&frame| self.place(frame))
            .collect::<Option<_>>()?;
        Some(RawSite {
            lost: tally(counters::LOST),
            hidden: tally(counters::HIDDEN),
            stack,
            ..RawSite::default()
        })
    }

    fn place(&self, frame: u64) -> Option<Place> {
        let module = match (frame >> FRAME_ADDRESS_BITS) as usize {
            0 => None,
            at => Some(self.module(at)?),
        };
        Some(Place {
            module,
            address: frame & ((1 << FRAME_ADDRESS_BITS) - 1),
        })
    }

    fn module(&self, at: usize) -> Option<Rc<Module>> {
        if !self.modules.borrow().contains_key(&at) {
            let body = self.body(record::MODULE, at as u64)?;
            let bytes: Vec<u8> = body.into_iter().flat_map(u64::to_le_bytes).collect();
            let (&id_length, rest) = bytes.split_first()?;
            let (build_id, path) = rest.split_at_checked(id_length.into())?;
            let path = OsStr::from_bytes(path.split(|&byte| byte == 0).next()?).into();
            self.modules.borrow_mut().insert(
                at,
                Rc::new(Module {
                    path,
                    build_id: build_id.into(),
                }),
            );
        }
        self.modules.borrow().get(&at).cloned()
    }
}

fn note(body: &[u64]) -> Option<Note> {
    let (&[count, topic, about], words) = body.split_first_chunk()?;
    Some(Note {
        count: count as i64,
        topic,
        about: about as usize,
        text: text(words),
    })
}

#[cfg(test)]
mod tests;
