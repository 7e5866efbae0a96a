//! A running process, through its files in /proc.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};
use procfs::FromBufRead;
use procfs::process::{MMPermissions, MMapPath, MemoryMaps, MemoryPageFlags};

use super::threads::{self, Activity, Hold};
use super::{ADDRESS_END, Backing, Facts, Memory, Reader, Region, Target, Thread, nonzero_pages};
use crate::attach::watchdog::{READ_PATIENCE, within};
use crate::attach::{Debuggee, Process};
use crate::commands::scan::spans::{PAGE, Spans, WORD};
use crate::commands::scan::window::word_at;
use crate::trace::CodeFiles;

/// How many entries of the page map are read at once.
const ENTRIES: u64 = 8192;

pub struct Live {
    process: Debuggee,
    page_map: File,
    facts: Facts,
    hold: Option<Hold>,
    activity: Activity,
}

#[derive(Default)]
struct Pages {
    touched: Spans,
    clean: Spans,
    /// Anonymous, and not the process's alone: inherited, or the kernel's one page of zeros.
    common: Spans,
}

impl Live {
    pub fn open(id: i32, stop: bool) -> Result<Self> {
        if let Ok(process) = Process::open(id) {
            bail!(
                "{process} runs under cgc; ask it with `cgc status {id}` or `cgc leaks --pid {id}`"
            );
        }
        within(READ_PATIENCE, format!("process {id}"), || {
            let process = Debuggee::open(id)?;
            let mut facts = Facts {
                name: process.name.clone(),
                id: process.id,
                may_run: !stop,
                ..Facts::default()
            };
            facts.read_auxiliary_vector(&fs::read(process.folder.join("auxv")).unwrap_or_default());
            Ok(Self {
                page_map: File::open(process.folder.join("pagemap"))
                    .with_context(|| format!("cannot read the page map of {process}"))?,
                process,
                facts,
                hold: None,
                activity: Activity::default(),
            })
        })
    }

    fn gone(&self) -> String {
        format!(
            "{} ended, or ran another program, while it was read",
            self.process
        )
    }

    /// Unlike `smaps`, the page map holds the process's locks only for moments.
    fn add_pages(&self, region: &Region, pages: &mut Pages) -> Result<()> {
        let span = &region.span;
        let mut entries = vec![0; (ENTRIES.min((span.end - span.start) / PAGE) * WORD) as usize];
        for start in span.clone().step_by((ENTRIES * PAGE) as usize) {
            let count = ENTRIES.min((span.end - start) / PAGE);
            let entries = &mut entries[..(count * WORD) as usize];
            (self.page_map.read_exact_at(entries, start / PAGE * WORD))
                .with_context(|| self.gone())?;
            for (page, entry) in (start..)
                .step_by(PAGE as usize)
                .zip(entries.chunks_exact(8))
            {
                let flags = MemoryPageFlags::from_bits_retain(word_at(entry, 0));
                if !flags.intersects(MemoryPageFlags::PRESENT | MemoryPageFlags::SWAP) {
                    continue;
                }
                pages.touched.push(page..page + PAGE);
                if flags.contains(MemoryPageFlags::FILE) {
                    if !region.is_shared_data {
                        pages.clean.push(page..page + PAGE);
                    }
                } else if !flags.contains(MemoryPageFlags::MMAP_EXCLUSIVE) {
                    pages.common.push(page..page + PAGE);
                }
            }
        }
        Ok(())
    }
}

impl Reader for Live {
    fn read(&self, address: u64, into: &mut [u8]) {
        let mut done = 0;
        while done < into.len() {
            let at = address.wrapping_add(done as u64);
            done += match self.process.memory.read_at(&mut into[done..], at) {
                Ok(length @ 1..) => length,
                _ => {
                    let length = ((PAGE - at % PAGE) as usize).min(into.len() - done);
                    into[done..][..length].fill(0);
                    length
                }
            };
        }
    }
}

impl Target for Live {
    fn facts(&self) -> &Facts {
        &self.facts
    }

    fn regions(&self) -> Result<Vec<Region>> {
        let text = fs::read(self.process.folder.join("maps")).with_context(|| self.gone())?;
        // procfs takes only UTF-8, and trusts what follows `/SYSV` to be a key.
        let text = String::from_utf8_lossy(&text).replace(" /SYSV", " /dev/shm/");
        let maps = MemoryMaps::from_buf_read(text.as_bytes())?;
        ensure!(!maps.0.is_empty(), self.gone());
        let code = maps
            .iter()
            .filter(|it| it.perms.contains(MMPermissions::EXECUTE));
        let code: HashSet<_> = code.map(|it| &it.pathname).collect();

        let mut regions = Vec::<Region>::new();
        for map in maps.iter().filter(|it| it.address.1 <= ADDRESS_END) {
            // A list that changes while it is read may overlap itself.
            let start = map
                .address
                .0
                .max(regions.last().map_or(0, |it| it.span.end));
            let span = start..map.address.1;
            let has = |permission| map.perms.contains(permission);
            let backing = match &map.pathname {
                _ if span.is_empty() => continue,
                MMapPath::Vdso | MMapPath::Vvar => continue,
                MMapPath::Path(path) => Backing::of_file(&path.to_string_lossy(), map.offset),
                _ if has(MMPermissions::SHARED) => Backing::Shared,
                _ => Backing::Anonymous,
            };
            let is_device =
                matches!(&backing, Backing::File { path, .. } if path.starts_with("/dev"));
            regions.push(Region {
                span,
                backing,
                is_readable: has(MMPermissions::READ),
                is_writable: has(MMPermissions::WRITE),
                is_shared_data: has(MMPermissions::SHARED | MMPermissions::WRITE) && !is_device,
                may_start_module: has(MMPermissions::PRIVATE)
                    && !is_device
                    && code.contains(&map.pathname),
            });
        }
        Ok(regions)
    }

    fn memory(&self) -> Result<Memory<'_>> {
        let (regions, mut pages) = (self.regions()?, Pages::default());
        for region in regions.iter().filter(|it| it.is_readable) {
            self.add_pages(region, &mut pages)?;
        }
        let mut memory = Memory {
            reader: self,
            regions,
            touched: Spans::default(),
            written: Spans::default(),
        };
        // Some kernels call their huge page of zeros a file's.
        let anonymous = memory.anonymous();
        let clean = pages.clean.without(&anonymous);
        let unsure = pages.clean.without(&clean);
        let unsure = unsure.iter().chain(pages.common.iter()).collect();
        let zeros = Spans::without(&unsure, &nonzero_pages(self, &unsure));
        memory.touched = pages.touched.without(&zeros);
        memory.written = memory.touched.without(&clean);
        Ok(memory)
    }

    fn threads(&mut self) -> Result<Vec<Thread>> {
        let threads;
        (threads, self.hold) = threads::inspect(self.process.id, !self.facts.may_run)?;
        self.activity = Activity::of(self.process.id);
        Ok(threads)
    }

    fn threads_if_changed(&self) -> Option<Vec<Thread>> {
        let id = self.process.id;
        (self.activity.has_changed(id)).then(|| threads::from_outside(id))
    }

    /// The data of epoll sets, which often hold the only pointer to a connection.
    fn kernel_words(&self) -> Vec<u64> {
        let folder = &self.process.folder;
        let mut words = Vec::new();
        for entry in fs::read_dir(folder.join("fd"))
            .into_iter()
            .flatten()
            .flatten()
        {
            if fs::read_link(entry.path())
                .is_ok_and(|it| it.as_os_str() == "anon_inode:[eventpoll]")
            {
                let text = fs::read_to_string(folder.join("fdinfo").join(entry.file_name()));
                words.extend(text.unwrap_or_default().lines().filter_map(|line| {
                    let data = line.split_once("data:")?.1.split_whitespace().next()?;
                    u64::from_str_radix(data, 16).ok()
                }));
            }
        }
        words
    }

    fn release(&mut self) -> Result<()> {
        self.hold = None;
        // Only the memory of a program that has gone reads as empty; an unmapped address is an error.
        let read = self.process.memory.read_at(&mut [0], 0);
        ensure!(!matches!(read, Ok(0)), self.gone());
        Ok(())
    }

    fn code_files(&self) -> CodeFiles {
        self.process.code_files()
    }
}
