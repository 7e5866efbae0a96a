//! Facts about a loaded executable or library: which it is, and where its file lies.

use super::{elf, ledger};
use crate::base::Address;
use crate::base::hash::{as_words, mix};
use crate::base::text::words;
use crate::os::{Errno, Table, maps};
use crate::unwind::Module;
use cgc_abi::ledger::record;

/// Differs between modules, even if one was loaded where another had been.
#[inline]
pub fn identity(module: &Module) -> u64 {
    let shape = module.shape().into_iter().map(|number| number as u64);
    shape.chain(as_words(module.name().to_bytes())).fold(0, mix)
}

/// The loader has no name for the executable, and a relative one is no good after `chdir`.
pub fn append_path(module: &Module, text: &mut Table<u8>) -> Result<(), Errno> {
    let before = text.len();
    if !module.name().to_bytes().starts_with(b"/") {
        let _ = append_mapped_file(module.start(), text);
    }
    if text.len() == before {
        text.extend_from_slice(module.given_name())
    } else {
        Ok(())
    }
}

#[inline(never)]
fn append_mapped_file(address: usize, text: &mut Table<u8>) -> Result<(), Errno> {
    maps::open(false)?.for_each_line(|line| {
        let bounds = words(line).next().and_then(maps::parse_bounds);
        if bounds.is_some_and(|it| it.contains(Address(address)))
            && let Some(slash) = line.iter().position(|&byte| byte == b'/')
        {
            let path = &line[slash..];
            text.extend_from_slice(path.strip_suffix(b" (deleted)").unwrap_or(path))?;
        }
        Ok(())
    })
}

/// Describes the module in the ledger, unless some process has, and returns its record.
pub fn publish(module: &Module, body: &mut Table<u8>) -> Option<usize> {
    let build_id = elf::build_id(module)
        .filter(|id| id.len() <= u8::MAX.into())
        .unwrap_or_default();
    body.clear();
    body.push(build_id.len() as u8)
        .and(body.extend_from_slice(build_id))
        .ok()?;
    append_path(module, body).ok()?;
    let key = as_words(body).fold(0, mix);
    ledger::find_or_insert(record::MODULE, key, as_words(body))
}
