//! `CGC_KEEP`: decides whether an allocation comes from one of the named libraries or functions.
//!
//! A module is searched for the names once, when it first appears, which leaves ranges of code.
//! Each call instruction is compared with those once too, and its verdict cached without a lock.

use super::callers::{self, Caller};
use super::{elf, modules};
use crate::arch::code::callee;
use crate::base::Address;
use crate::base::relaxed::Word;
use crate::base::text::Shown;
use crate::os::file::{self, File};
use crate::os::{Errno, Lock, Map, PAGE, Table, memory};
use crate::stats::warning;
use crate::unwind::Module;
use cgc_abi::ledger::KEEP_DEPTH;
use core::ffi::CStr;

/// A caller's key, with the lowest bit replaced by the verdict.
static VERDICTS: [Word; 1 << 14] = [const { Word::new(0) }; 1 << 14];

pub static NAMED: Lock<Named> = Lock::new(Named {
    list: Table::new(),
    modules: Map::new(),
    code: Table::new(),
    buffer: Table::new(),
});

pub struct Named {
    /// The setting's value.
    list: Table<u8>,
    /// By identity, each module's share of `code`.
    modules: Map<(usize, usize)>,
    /// Ranges of file addresses.
    code: Table<(usize, usize)>,
    buffer: Table<u8>,
}

/// Searches the modules that are loaded now, before the program can change its root or user.
pub fn start(list: &[u8]) -> Result<(), Errno> {
    let mut named = NAMED.lock();
    named.list.extend_from_slice(list)?;
    Module::all().try_for_each(|module| named.code_of(&module).map(drop))
}

#[inline(never)]
pub fn is_on_stack() -> bool {
    let mut found = false;
    callers::for_each(KEEP_DEPTH, |caller| {
        let cached = &VERDICTS[(caller.key >> 1) as usize % VERDICTS.len()];
        let entry = cached.get();
        found = if entry | 1 == caller.key as usize {
            entry & 1 == 1
        } else {
            decide(caller, cached)
        };
        !found
    });
    found
}

#[cold]
fn decide(caller: Caller, cached: &Word) -> bool {
    // A function that ends in `return malloc(n)` jumps there and leaves no frame, but its caller
    // shows that it was called.
    let is_readable = |byte: Address| memory::is_readable(byte.align_down(PAGE));
    // SAFETY: the kernel tells what is readable.
    let callee = unsafe { callee(Address(caller.address + 1), is_readable) };
    let mut code = [Some(caller.address), callee].into_iter().flatten();
    let mut named = NAMED.lock();
    // In doubt, keep.
    let verdict = code.any(|address| named.covers(address).unwrap_or(true));
    cached.set(caller.key as usize & !1 | usize::from(verdict));
    verdict
}

impl Named {
    fn covers(&mut self, address: usize) -> Result<bool, Errno> {
        let Some(module) = Module::containing(address) else {
            return Ok(false);
        };
        let address = address.wrapping_sub(module.bias());
        Ok(self
            .code_of(&module)?
            .iter()
            .any(|&(start, end)| (start..end).contains(&address)))
    }

    fn code_of(&mut self, module: &Module) -> Result<&[(usize, usize)], Errno> {
        let key = modules::identity(module) as usize | 1;
        if self.modules.get_mut(key).is_none() {
            let first = self.code.len();
            if let Err(error) = self.search(module) {
                let name = Shown(module.given_name());
                warning::warn(format_args!(
                    "CGC_KEEP: cannot read the symbols of {name} ({error}), so all that it allocates is kept; make that file readable"
                ));
                self.code.push((0, usize::MAX))?;
            }
            self.buffer.release_beyond(PAGE);
            *self.modules.entry(key)? = (first, self.code.len());
        }
        let (first, end) = *self.modules.entry(key)?;
        Ok(&self.code[first..end])
    }

    fn search(&mut self, module: &Module) -> Result<(), Errno> {
        let Self {
            list, code, buffer, ..
        } = self;
        modules::append_path(module, buffer)?;
        let is_named = |path| entries(list).any(|entry| names_module(entry, path));
        if is_named(buffer) || is_named(module.given_name()) {
            return code.push((0, usize::MAX));
        }
        let is_the_kernels =
            module.start() == crate::os::process::auxiliary_value(libc::AT_SYSINFO_EHDR);
        if is_the_kernels || !entries(list).any(could_be_function) {
            return Ok(());
        }
        buffer.push(0)?;
        let path = CStr::from_bytes_until_nul(buffer).unwrap_or_default();
        let file = file::with_spare(|| File::open(path))?;
        elf::for_each_function(module, &file, buffer, |symbol, range| {
            let is_named = entries(list).any(|entry| is_stem(entry, symbol));
            if is_named {
                code.push((range.start, range.end))
            } else {
                Ok(())
            }
        })
    }
}

fn entries(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
        .filter(|entry| !entry.is_empty())
}

fn could_be_function(entry: &[u8]) -> bool {
    !entry.contains(&b'/')
        && !entry
            .split(|&byte| byte == b'.')
            .skip(1)
            .any(|part| part == b"so")
}

/// Whether `name` is `stem`, perhaps with a suffix, as in `f.part.0`, `f@@V1` or `libz.so.1`.
/// A `?` in `stem` stands for any byte, such as a comma.
fn is_stem(stem: &[u8], name: &[u8]) -> bool {
    let parts = name.split_at_checked(stem.len());
    parts.is_some_and(|(start, rest)| {
        let mut pairs = stem.iter().zip(start);
        pairs.all(|(wanted, byte)| *wanted == b'?' || wanted.eq_ignore_ascii_case(byte))
            && matches!(rest, [] | [b'.' | b'@', ..])
    })
}

/// Directories are not compared, and either name may have more of a version: links hide both.
fn names_module(entry: &[u8], path: &[u8]) -> bool {
    let [entry, name] =
        [entry, path].map(|path| path.rsplit(|&byte| byte == b'/').next().unwrap_or(path));
    is_stem(entry, name) || !could_be_function(name) && is_stem(name, entry)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_match_whole_but_for_suffixes() {
        assert!(is_stem(b"add", b"add.isra.0") && is_stem(b"ADD", b"add@@V2"));
        assert!(!is_stem(b"add", b"address") && !is_stem(b"add", b"ad"));
        assert!(is_stem(b"a?b", b"a,b.so") && !is_stem(b"a?b", b"ab"));
        for entry in ["libz", "libz.so", "libz.so.1", "/lib/libz.so.1.2.13"] {
            assert!(
                names_module(entry.as_bytes(), b"/usr/lib/libz.so.1"),
                "{entry}"
            );
        }
        for entry in ["lib", "libzstd", "libz.so.12", "usr", "z"] {
            assert!(
                !names_module(entry.as_bytes(), b"/usr/lib/libz.so.1"),
                "{entry}"
            );
        }
    }
}
