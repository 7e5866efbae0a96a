//! What is scanned: a `live` process or a `core` file. Nothing that either says is trusted.

mod core;
mod live;
mod threads;

use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::spans::{PAGE, Span, Spans};
use super::window::Window;
use crate::arch::Registers;
use crate::trace::CodeFiles;

pub use self::core::Core;
pub use live::Live;

/// No mapping lies above this, so sums of addresses and checked sizes do not overflow.
pub const ADDRESS_END: u64 = 1 << 47;

pub trait Reader {
    /// Fills with zeros what cannot be read.
    fn read(&self, address: u64, into: &mut [u8]);

    fn word(&self, address: u64) -> u64 {
        let mut bytes = [0; 8];
        self.read(address, &mut bytes);
        u64::from_le_bytes(bytes)
    }
}

pub trait Target: Reader {
    fn facts(&self) -> &Facts;

    /// In order, in whole pages, and none overlaps another.
    fn regions(&self) -> Result<Vec<Region>>;

    /// As it is now.
    fn memory(&self) -> Result<Memory<'_>>;

    /// With their registers where those can be had. The reading of memory begins here.
    fn threads(&mut self) -> Result<Vec<Thread>>;

    /// The threads as they are now, if any has run since [`Self::threads`].
    fn threads_if_changed(&self) -> Option<Vec<Thread>> {
        None
    }

    /// Words that the kernel keeps for the process.
    fn kernel_words(&self) -> Vec<u64> {
        Vec::new()
    }

    /// Ends the reading of memory, and fails if that cannot have been whole.
    fn release(&mut self) -> Result<()> {
        Ok(())
    }

    fn code_files(&self) -> CodeFiles {
        CodeFiles::default()
    }
}

#[derive(Clone, Default)]
pub struct Facts {
    pub name: String,
    pub id: i32,
    pub is_core: bool,
    /// Whether the process may go on while it is read.
    pub may_run: bool,
    /// An address in the executable, and one on the main thread's stack.
    pub in_program: u64,
    pub in_main_stack: u64,
    /// Of a core file that is cut off.
    pub missing_bytes: u64,
}

impl Facts {
    fn read_auxiliary_vector(&mut self, bytes: &[u8]) {
        for pair in bytes.chunks_exact(16) {
            let [kind, value] = [0, 8].map(|at| super::window::word_at(pair, at));
            match kind {
                nix::libc::AT_PHDR => self.in_program = value,
                nix::libc::AT_RANDOM => self.in_main_stack = value,
                _ => {}
            }
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Thread {
    /// Where the part of its stack that is in use begins.
    pub stack_start: Option<u64>,
    pub thread_pointer: Option<u64>,
    /// Those that it may use again.
    pub registers: Option<Vec<u64>>,
}

impl From<Registers> for Thread {
    fn from(registers: Registers) -> Self {
        Self {
            stack_start: Some(registers.stack_start()),
            thread_pointer: Some(registers.thread_pointer()),
            registers: Some(registers.live_words()),
        }
    }
}

#[derive(Clone, PartialEq)]
pub enum Backing {
    Anonymous,
    Shared,
    File { path: PathBuf, offset: u64 },
}

impl Backing {
    fn of_file(path: &str, offset: u64) -> Self {
        const SHARED: [&str; 4] = ["/dev/zero", "/dev/shm/", "/SYSV", "/memfd:"];
        if SHARED.iter().any(|prefix| path.starts_with(prefix)) {
            return Self::Shared;
        }
        let path = path.strip_suffix(" (deleted)").unwrap_or(path).into();
        Self::File { path, offset }
    }
}

pub struct Region {
    pub span: Span,
    pub backing: Backing,
    pub is_readable: bool,
    pub is_writable: bool,
    /// Whether a page can hold pointers though it is a file's.
    pub is_shared_data: bool,
    /// Whether an executable or library may start here.
    pub may_start_module: bool,
}

pub struct Memory<'a> {
    pub reader: &'a dyn Reader,
    pub regions: Vec<Region>,
    /// The pages that take memory or swap. Reading any other would make it do so.
    pub touched: Spans,
    /// Those of them that are more than a file's contents.
    pub written: Spans,
}

impl Memory<'_> {
    pub fn region_at(&self, address: u64) -> Option<&Region> {
        let index = self.regions.partition_point(|it| it.span.end <= address);
        self.regions
            .get(index)
            .filter(|it| it.span.start <= address)
    }

    pub fn anonymous(&self) -> Spans {
        let regions = self.regions.iter();
        let regions = regions.filter(|it| it.backing == Backing::Anonymous);
        regions.map(|it| it.span.clone()).collect()
    }

    /// Zero where nothing was touched.
    pub fn word(&self, address: u64) -> u64 {
        let is_touched = self.touched.around(address).is_some();
        if is_touched {
            self.reader.word(address)
        } else {
            0
        }
    }

    pub fn window(&self) -> Window<'_> {
        Window::new(self.reader, &self.touched)
    }
}

/// The pages that hold anything, for when nothing else tells whether they were ever written.
fn nonzero_pages(reader: &dyn Reader, pages: &Spans) -> Spans {
    let (mut window, mut found) = (Window::new(reader, pages), Spans::default());
    for span in pages.iter() {
        window.for_each_piece(span, |start, bytes| {
            for (page, bytes) in (start..)
                .step_by(PAGE as usize)
                .zip(bytes.chunks(PAGE as usize))
            {
                if bytes != [0; PAGE as usize] {
                    found.push(page..page + PAGE);
                }
            }
        });
    }
    found
}
