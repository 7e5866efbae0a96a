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
        for note in notes.values() {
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
        let stack = |at| Some(self.site(&self.body(record::SITE, at)?)?.stack);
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
mod tests {
    use super::*;

    /// Version 1, spelled out in numbers: a module at word 4112, and a site at 4117 that calls it.
    fn sample() -> Ledger {
        let ledger = Ledger::create(Mode::Exact, false).unwrap();
        let module = [0, 7, 1, 1, u64::from_le_bytes(*b"\x02\xab\xcd/a.so")];
        let site = [4112, 9, 2, 6, 3, 300, 1, 16, 4112 << 40 | 0x1234, 0x99];
        let records = (4112..).zip(module.into_iter().chain(site));
        for (index, value) in records.chain([(4, 15), (7, 2), (20, 4117)]) {
            ledger.words()[index].store(value, Relaxed);
        }
        ledger
    }

    #[test]
    fn reads_version_1() {
        let findings = sample().read().unwrap();
        assert_eq!((findings.markings, findings.sites.len()), (2, 2));
        assert!(!findings.has_notes);
        let site = &findings.sites[1];
        assert_eq!(
            (site.lost.blocks, site.lost.bytes, site.hidden.bytes),
            (3, 300, 16)
        );
        let module = Module {
            path: "/a.so".into(),
            build_id: vec![0xab, 0xcd],
        };
        let inner = Place {
            module: Some(module.into()),
            address: 0x1234,
        };
        assert_eq!(
            site.stack,
            [
                inner,
                Place {
                    module: None,
                    address: 0x99
                }
            ]
        );
    }

    /// Adds a process at word 4127, a holder at 4136, and at 4143 a history of the site's blocks.
    fn with_history() -> Ledger {
        let ledger = sample();
        let process = [0, 1, 4, 5, 77, 8, 17, 17, u64::from(b'a')];
        let holder = [0, 2, 6, 3, 1, 4112 << 40 | 0x40, 1 << 63 | 4117];
        let history = [
            0,
            3,
            5,
            69,
            4127,
            0,
            4117,
            4136,
            0,
            500,
            300,
            -100_i64 as u64,
        ];
        let records = (4127..).zip(process.into_iter().chain(holder).chain(history));
        for (index, value) in records.chain([(4, 104), (21, 4143)]) {
            ledger.words()[index].store(value, Relaxed);
        }
        ledger
    }

    #[test]
    fn reads_histories() {
        let findings = with_history().read().unwrap();
        let process = &findings.processes[0];
        assert_eq!((process.id, &*process.name), (77, "a"));
        assert_eq!(process.histories[0].levels, [0, 500, 800, 700]);
        let link = &process.histories[0].holder.as_ref().unwrap().links[0];
        assert!(link.repeats && link.stack == findings.sites[1].stack);
    }

    #[test]
    fn a_damaged_history_does_not_cost_the_leaks() {
        let ledger = with_history();
        for index in (4127..4143).chain(4147..4155) {
            for value in [0, 1, 4117, 4143, u64::MAX >> 1, u64::MAX] {
                let old = ledger.words()[index].swap(value, Relaxed);
                assert_eq!(ledger.read().unwrap().sites[1].lost.bytes, 300);
                ledger.words()[index].store(old, Relaxed);
            }
        }
    }

    #[test]
    fn a_cycle_through_a_vast_record_is_an_error() {
        let ledger = with_history();
        for (index, value) in [(4, WORDS), (4143, 4143), (4146, WORDS / 2)] {
            ledger.words()[index].store(value as u64, Relaxed);
        }
        assert!(ledger.read().is_err());
    }

    #[test]
    fn damage_is_an_error_and_never_a_crash_or_a_hang() {
        let cycle = (4112, 4117);
        for (index, value) in [
            (0, 0),
            (20, u64::MAX),
            (4120, u64::MAX),
            (4125, 4117 << 40),
            cycle,
        ] {
            let ledger = sample();
            ledger.words()[index].store(value, Relaxed);
            assert!(ledger.read().is_err(), "word {index}");
        }
    }
}
