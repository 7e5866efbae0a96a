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

/// Another library can define whatever is imported. So a function that cgc calls for itself belongs
/// in `cshim/bind/imports.c`. This also keeps out `__tls_get_addr`, which may allocate, and unwinding.
#[test]
fn imports_nothing_that_it_calls_for_itself() -> Result<()> {
    let allowed = [
        // Data.
        "__libc_single_threaded",
        "__libc_stack_end",
        "_r_debug",
        "environ",
        // Only its address is used.
        "exit",
        // `malloc_info` writes to the program's stream, with no lock held.
        "fputs",
        // From the compiler and its start-up files.
        "_ITM_deregisterTMCloneTable",
        "_ITM_registerTMCloneTable",
        "__cxa_finalize",
        "__gmon_start__",
        "__stack_chk_fail",
    ];
    let mut imported = symbols("--undefined-only")?;
    ensure!(imported.contains("_r_debug"));
    imported.retain(|name| !allowed.contains(&name.as_str()));
    ensure!(
        imported.is_empty(),
        "add these to cshim/bind/imports.c: {imported:?}"
    );
    Ok(())
}
