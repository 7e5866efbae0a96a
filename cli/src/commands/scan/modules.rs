//! The executable and the libraries, from their headers in memory.

use std::path::Path;
use std::rc::Rc;

use anyhow::Result;
use object::LittleEndian as LE;
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};

use super::spans::{PAGE, Span, Spans};
use super::target::{ADDRESS_END, Backing, Reader, Target};
use crate::trace::{Module, Place, Symbols, printable};

const LARGEST_TLS: u64 = 16 << 20;

pub fn is_libc(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with("libc.so.") || name.starts_with("libc-2.")
}

pub struct Loaded {
    pub module: Rc<Module>,
    pub start: u64,
    /// With the variables that start as zero. Other mappings may lie between them.
    pub segments: Spans,
    /// What is added to an address in the file.
    bias: u64,
    /// Of its thread-local variables, with room to align them.
    tls_bytes: u64,
}

impl Loaded {
    fn read(reader: &dyn Reader, start: u64, path: &Path) -> Option<Self> {
        // As words, for the headers' alignment.
        let mut page = [0_u64; PAGE as usize / 8];
        reader.read(start, object::bytes_of_slice_mut(&mut page));
        let data = object::bytes_of_slice(&page);
        let header = FileHeader64::<LE>::parse(data).ok()?;
        let headers = header.program_headers(LE, data).ok()?;
        let of_type = |kind| headers.iter().filter(move |it| it.p_type(LE) == kind);
        let first = of_type(elf::PT_LOAD).map(|it| it.p_vaddr(LE)).min()? / PAGE * PAGE;
        let address = |in_file: u64| start.saturating_add(in_file - first).min(ADDRESS_END);
        let segments = of_type(elf::PT_LOAD).map(|it| {
            let end = it.p_vaddr(LE).saturating_add(it.p_memsz(LE));
            address(it.p_vaddr(LE)) / PAGE * PAGE..address(end).next_multiple_of(PAGE)
        });
        let tls = of_type(elf::PT_TLS).map(|it| it.p_memsz(LE).saturating_add(it.p_align(LE)));
        let notes = of_type(elf::PT_NOTE).filter_map(|it| it.notes(LE, data).ok()?);
        let mut notes = notes.flat_map(|notes| notes.map_while(Result::ok));
        let id = notes.find(|it| it.name() == b"GNU" && it.n_type(LE) == elf::NT_GNU_BUILD_ID);
        Some(Self {
            module: Rc::new(Module {
                path: path.into(),
                build_id: id.map_or(Vec::new(), |note| note.desc().into()),
            }),
            start,
            segments: segments.collect(),
            bias: start.wrapping_sub(first),
            tls_bytes: tls.max().unwrap_or(0).min(LARGEST_TLS),
        })
    }

    pub fn place(&self, address: u64) -> Place {
        Place {
            address: address.wrapping_sub(self.bias),
            module: Some(self.module.clone()),
        }
    }

    pub fn file_name(&self) -> String {
        let name = self.module.path.file_name().unwrap_or_default();
        name.to_string_lossy().into_owned()
    }
}

pub struct Modules {
    /// In order.
    pub all: Vec<Loaded>,
    /// Each with its index in `all`. In order, and none overlaps another.
    segments: Vec<(Span, usize)>,
    in_program: u64,
}

impl Modules {
    pub fn find(target: &dyn Target) -> Result<Self> {
        let mut all = Vec::<Loaded>::new();
        for region in target.regions()?.iter().filter(|it| it.may_start_module) {
            let Backing::File { path, offset: 0 } = &region.backing else {
                continue;
            };
            let start = region.span.start;
            // A small module may map its first page twice.
            let is_repeated =
                |last: &Loaded| last.segments.around(start).is_some() && last.module.path == *path;
            if all.last().is_some_and(is_repeated) {
                continue;
            }
            all.extend(Loaded::read(target, start, path));
        }
        let mut segments = Vec::new();
        for (index, loaded) in all.iter().enumerate() {
            segments.extend(loaded.segments.iter().map(|span| (span, index)));
        }
        segments.sort_by_key(|it| it.0.start);
        segments.dedup_by(|next, kept| next.0.start < kept.0.end);
        let in_program = target.facts().in_program;
        Ok(Self {
            all,
            segments,
            in_program,
        })
    }

    /// The program's first.
    pub fn segments(&self) -> Vec<(Span, &Loaded)> {
        let mut all = Vec::from_iter(
            self.segments
                .iter()
                .map(|it| (it.0.clone(), &self.all[it.1])),
        );
        let program = self.program().map(|it| it.start);
        all.sort_by_key(|it| Some(it.1.start) != program);
        all
    }

    pub fn spans(&self) -> Spans {
        self.segments.iter().map(|it| it.0.clone()).collect()
    }

    #[inline]
    pub fn at(&self, address: u64) -> Option<&Loaded> {
        if address < self.segments.first()?.0.start || address >= ADDRESS_END {
            return None;
        }
        let (span, index) = self
            .segments
            .get(self.segments.partition_point(|it| it.0.end <= address))?;
        (span.start <= address).then(|| &self.all[*index])
    }

    pub fn place(&self, address: u64) -> Option<Place> {
        Some(self.at(address)?.place(address))
    }

    pub fn libc(&self) -> Option<&Loaded> {
        // Those of `dlmopen` come later, and so lie lower.
        self.all.iter().rfind(|it| is_libc(&it.module.path))
    }

    pub fn has(&self, prefix: &str) -> bool {
        self.all.iter().any(|it| it.file_name().starts_with(prefix))
    }

    pub fn program(&self) -> Option<&Loaded> {
        self.at(self.in_program)
    }

    /// Before 2.32 the loader too has a `malloc`.
    pub fn other_allocator(&self, symbols: &mut Symbols) -> Option<String> {
        let is_glibc = |name: &str| {
            ["libc.", "libc-", "libc_", "ld-"]
                .iter()
                .any(|it| name.starts_with(it))
        };
        let with_malloc = self
            .all
            .iter()
            .filter(|it| symbols.exports(&it.place(0), "malloc"));
        let names = Vec::from_iter(with_malloc.map(Loaded::file_name));
        names
            .iter()
            .find(|name| !is_glibc(name))
            .map(|name| printable(name))
    }

    /// How far below a thread's control block its thread-local variables can lie.
    pub fn tls_bytes(&self) -> u64 {
        let sum: u64 = self.all.iter().map(|it| it.tls_bytes).sum();
        sum.clamp(256, LARGEST_TLS).next_multiple_of(16)
    }
}
