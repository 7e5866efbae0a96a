//! The library exports what it means to and needs only glibc.

use anyhow::{Result, ensure};
use cgc_tests::{Run, in_repository, library};
use std::collections::BTreeSet;
use std::fs;

/// Binutils comes with the C compiler.
fn inspect(tool: &str, flags: &[&str]) -> Result<String> {
    Ok(Run::new(tool)?.args(flags).arg(library()?).passes()?.stdout)
}

fn symbols(which: &str) -> Result<BTreeSet<String>> {
    let listing = inspect("nm", &["--dynamic", "--format=posix", which])?;
    let names = listing
        .lines()
        .filter_map(|line| line.split([' ', '@']).next());
    Ok(names.map(str::to_owned).collect())
}

#[test]
fn exports_exactly_the_listed_symbols() -> Result<()> {
    let list = fs::read_to_string(in_repository("tests/exported_symbols.txt"))?;
    let listed: BTreeSet<_> = list.lines().map(str::to_owned).collect();
    let exported = symbols("--defined-only")?;
    let missing: Vec<_> = listed.difference(&exported).collect();
    let unlisted: Vec<_> = exported.difference(&listed).collect();
    ensure!(
        listed == exported,
        "missing: {missing:?}; unlisted: {unlisted:?}"
    );
    Ok(())
}

#[test]
fn exports_every_call_of_the_header() -> Result<()> {
    let header = fs::read_to_string(in_repository("cshim/cgc.h"))?;
    let declared: Vec<_> = header
        .lines()
        .filter_map(|line| {
            line.strip_suffix(");")?
                .split_once('(')?
                .0
                .rsplit([' ', '*'])
                .next()
        })
        .collect();
    ensure!(declared.contains(&"cgc_collect"));
    let exported = symbols("--defined-only")?;
    for name in declared {
        ensure!(exported.contains(name), "{name} is not exported");
    }
    Ok(())
}

#[test]
fn needs_only_glibc() -> Result<()> {
    let dynamic = inspect("readelf", &["--dynamic"])?;
    let needed: Vec<_> = dynamic
        .lines()
        .filter(|line| line.contains("(NEEDED)"))
        .collect();
    ensure!(!needed.is_empty());
    for line in needed {
        ensure!(
            line.contains("[libc.so.6]") || line.contains("[ld-linux-x86-64.so.2]"),
            "{line}"
        );
    }
    Ok(())
}

/// `__tls_get_addr` may allocate, and `_Unwind_RaiseException` means that a panic could unwind.
#[test]
fn imports_neither_dynamic_tls_nor_unwinding() -> Result<()> {
    let imported = symbols("--undefined-only")?;
    ensure!(!imported.contains("__tls_get_addr") && !imported.contains("_Unwind_RaiseException"));
    Ok(())
}
