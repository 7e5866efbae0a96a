//! A core file, as the kernel or gdb's `gcore` writes it.

use std::cell::OnceCell;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::unistd::{Whence, lseek};
use object::elf::{self, FileHeader64, ProgramHeader64};
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader};
use object::{LittleEndian as LE, ReadCache, ReadRef};

use super::{ADDRESS_END, Backing, Facts, Memory, Reader, Region, Target, Thread, nonzero_pages};
use crate::arch::{self, Registers};
use crate::commands::scan::spans::{PAGE, Span, Spans};
use crate::commands::scan::window::word_at;
use crate::regular_file;

// Offsets in `struct elf_prstatus` and `struct elf_prpsinfo`.
const STATUS_REGISTERS: usize = 112;
const INFO_ID: usize = 24;
const INFO_NAME: std::ops::Range<usize> = 40..56;

/// Enough for 100,000 threads.
const LARGEST_NOTES: u64 = 1 << 30;

type Header = FileHeader64<LE>;

struct Segment {
    span: Span,
    is_writable: bool,
    /// Where in the file its first bytes are, if not all.
    stored: Span,
}

pub struct Core {
    file: File,
    length: u64,
    /// In order, and none overlaps another.
    segments: Vec<Segment>,
    files: Vec<(Span, Backing)>,
    threads: Vec<Thread>,
    facts: Facts,
    failure: OnceCell<io::Error>,
}

fn is_pages(span: &Span) -> bool {
    !span.is_empty() && span.end <= ADDRESS_END && (span.start | span.end).is_multiple_of(PAGE)
}

impl Core {
    pub fn open(path: &Path) -> Result<Self> {
        let file = regular_file::open(path);
        let file = file.with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(file).with_context(|| format!("cannot scan {}", path.display()))
    }

    fn parse(file: File) -> Result<Self> {
        let data = &ReadCache::new(file.try_clone()?);
        let mut core = Self {
            length: file.metadata()?.len(),
            file,
            segments: Vec::new(),
            files: Vec::new(),
            threads: Vec::new(),
            failure: OnceCell::new(),
            facts: Facts {
                is_core: true,
                ..Facts::default()
            },
        };
        let header = read_header(data)?;
        let headers = (header.program_headers(LE, data))
            .context("its list of mappings is cut off or damaged")?;
        core.read_segments(headers);
        ensure!(!core.segments.is_empty(), "it holds no memory");
        if let Some(notes) = headers.iter().find(|it| it.p_type(LE) == elf::PT_NOTE) {
            let (offset, size) = notes.file_range(LE);
            let size = size.min(core.length.saturating_sub(offset));
            let notes = data.read_bytes_at(offset, size.min(LARGEST_NOTES));
            core.read_notes(notes.unwrap_or_default());
        }
        // `gcore` writes them last.
        ensure!(
            !core.threads.is_empty(),
            "its record of the threads is cut off or damaged"
        );
        Ok(core)
    }

    fn read_segments(&mut self, headers: &[ProgramHeader64<LE>]) {
        let mut loads = Vec::from_iter(headers.iter().filter(|it| it.p_type(LE) == elf::PT_LOAD));
        loads.sort_by_key(|it| it.p_vaddr(LE));
        // No more is read than the file holds, however often its segments claim the same bytes.
        let mut unclaimed = self.length;
        for load in loads {
            let span = load.p_vaddr(LE)..load.p_vaddr(LE).saturating_add(load.p_memsz(LE));
            let taken = self.segments.last().map_or(0, |it| it.span.end);
            if !is_pages(&span) || span.start < taken {
                continue;
            }
            let (offset, wanted) = (load.p_offset(LE), load.p_filesz(LE).min(load.p_memsz(LE)));
            let size = wanted
                .min(self.length.saturating_sub(offset))
                .min(unclaimed)
                / PAGE
                * PAGE;
            unclaimed -= size;
            self.facts.missing_bytes += wanted - size;
            self.segments.push(Segment {
                span,
                is_writable: load.p_flags(LE) & elf::PF_W != 0,
                stored: offset..offset + size,
            });
        }
    }

    fn read_notes(&mut self, bytes: &[u8]) {
        let notes = NoteIterator::<Header>::new(LE, 4, bytes)
            .into_iter()
            .flatten();
        for note in notes
            .map_while(Result::ok)
            .filter(|it| it.name() == b"CORE")
        {
            let body = note.desc();
            match note.n_type(LE) {
                elf::NT_PRSTATUS => {
                    let registers = body.get(STATUS_REGISTERS..).and_then(Registers::from_bytes);
                    self.threads.extend(registers.map(Thread::from));
                }
                elf::NT_PRPSINFO => {
                    self.facts.id = word_at(body, INFO_ID) as i32;
                    self.facts.name = texts(body.get(INFO_NAME).unwrap_or_default())
                        .take(1)
                        .collect();
                }
                elf::NT_AUXV => self.facts.read_auxiliary_vector(body),
                elf::NT_FILE => self.files = mapped_files(body).unwrap_or_default(),
                _ => {}
            }
        }
    }

    /// The parts of the file that are not holes.
    fn data(&self) -> Spans {
        let seek = |from: u64, whence| lseek(&self.file, from as i64, whence).map(|at| at as u64);
        let (mut data, mut at) = (Spans::default(), 0);
        while at < self.length {
            let start = match seek(at, Whence::SeekData) {
                Err(Errno::ENXIO) => break,
                found => found.unwrap_or(at),
            };
            let end = seek(start, Whence::SeekHole).ok().filter(|&end| end > at);
            at = end.unwrap_or(self.length);
            data.push(start..at);
        }
        data
    }

    /// The kernel leaves a hole for each page that was never written. Where the file has no such
    /// holes, a page of zeros is taken for one.
    fn touched(&self) -> Spans {
        let data = self.data();
        let mut pages = Spans::default();
        let (mut has_holes, mut is_aligned) = (false, true);
        for Segment { span, stored, .. } in &self.segments {
            has_holes |= data.bytes_within(stored.clone()) < stored.end - stored.start;
            is_aligned &= stored.start % PAGE == 0;
            for part in data.within(stored.clone()) {
                let [start, end] =
                    [part.start, part.end].map(|at| span.start + (at - stored.start));
                pages.push(start / PAGE * PAGE..end.next_multiple_of(PAGE));
            }
        }
        match has_holes && is_aligned {
            true => pages,
            false => nonzero_pages(self, &pages),
        }
    }
}

fn read_header(data: &ReadCache<File>) -> Result<&Header> {
    match data.read_bytes_at(0, 5).unwrap_or_default() {
        b"\x7fELF\x02" => {}
        b"\x7fELF\x01" => bail!("it is of a 32-bit program"),
        [0x28, 0xb5, 0x2f, 0xfd, _]
        | [0xfd, b'7', b'z', ..]
        | [0x1f, 0x8b, ..]
        | [4, 0x22, 0x4d, ..] => {
            bail!("it is compressed; unpack it first, as `coredumpctl dump --output FILE` does")
        }
        _ => bail!("it is not a core file"),
    }
    let header = Header::parse(data).context("its header is cut off or damaged")?;
    ensure!(
        header.e_type(LE) == elf::ET_CORE,
        "it is a program or library, and not a core file"
    );
    ensure!(
        header.e_machine(LE) == arch::ELF_MACHINE,
        "it is not of an {} program",
        arch::NAME
    );
    Ok(header)
}

fn texts(bytes: &[u8]) -> impl Iterator<Item = String> {
    let texts = bytes.split(|&byte| byte == 0);
    texts.map(|text| String::from_utf8_lossy(text).into_owned())
}

/// A count and a unit, then a start, an end and an offset for each file, and then their paths.
fn mapped_files(note: &[u8]) -> Option<Vec<(Span, Backing)>> {
    let (count, unit) = (word_at(note, 0) as usize, word_at(note, 8));
    let (entries, paths) = note.get(16..)?.split_at_checked(count.checked_mul(24)?)?;
    let files = entries
        .chunks_exact(24)
        .zip(texts(paths))
        .map(|(entry, path)| {
            let [start, end, offset] = [0, 8, 16].map(|at| word_at(entry, at));
            (
                start..end,
                Backing::of_file(&path, offset.saturating_mul(unit)),
            )
        });
    let mut files = Vec::from_iter(files.filter(|file| is_pages(&file.0)));
    files.sort_by_key(|file| file.0.start);
    Some(files)
}

impl Reader for Core {
    fn read(&self, address: u64, into: &mut [u8]) {
        into.fill(0);
        let end = address.saturating_add(into.len() as u64);
        let first = self.segments.partition_point(|it| it.span.end <= address);
        let overlapping = self.segments[first..].iter();
        for Segment { span, stored, .. } in overlapping.take_while(|it| it.span.start < end) {
            let part = address.max(span.start)..end.min(span.start + (stored.end - stored.start));
            if !part.is_empty() {
                let into =
                    &mut into[(part.start - address) as usize..(part.end - address) as usize];
                let offset = stored.start + (part.start - span.start);
                if let Err(error) = self.file.read_exact_at(into, offset) {
                    self.failure.get_or_init(|| error);
                }
            }
        }
    }
}

impl Target for Core {
    fn facts(&self) -> &Facts {
        &self.facts
    }

    /// `gcore` writes no segment for a mapping that equals its file.
    fn regions(&self) -> Result<Vec<Region>> {
        let region = |span: &Span, backing: &Backing, is_writable| Region {
            span: span.clone(),
            backing: backing.clone(),
            is_readable: true,
            is_writable,
            is_shared_data: false,
            may_start_module: true,
        };
        let stored = self.segments.iter().map(|segment| {
            let file = self
                .files
                .binary_search_by_key(&segment.span.start, |it| it.0.start);
            let backing = file.map_or(&Backing::Anonymous, |index| &self.files[index].1);
            region(&segment.span, backing, segment.is_writable)
        });
        let files = self
            .files
            .iter()
            .map(|(span, backing)| region(span, backing, false));
        let mut regions = Vec::from_iter(stored.chain(files));
        regions.sort_by_key(|it| it.span.start);
        regions.dedup_by(|next, kept| next.span.start < kept.span.end);
        Ok(regions)
    }

    fn memory(&self) -> Result<Memory<'_>> {
        let touched = self.touched();
        Ok(Memory {
            reader: self,
            regions: self.regions()?,
            written: touched.clone(),
            touched,
        })
    }

    fn threads(&mut self) -> Result<Vec<Thread>> {
        Ok(self.threads.clone())
    }

    fn release(&mut self) -> Result<()> {
        let failure = self.failure.take();
        failure
            .map_or(Ok(()), Err)
            .context("cannot read the core file")
    }
}
