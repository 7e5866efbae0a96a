//! The library exports what it means to and needs only glibc.

use anyhow::{Context, Result, ensure};
use cgc_tests::{Run, glibc_file, in_repository, library};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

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

/// The loader refuses a library that names a version which its glibc lacks.
#[test]
fn needs_no_version_above_glibc_2_17() -> Result<()> {
    let headers = inspect("objdump", &["--private-headers"])?;
    let (_, references) = headers
        .split_once("Version References:")
        .context("no versions are needed at all")?;
    let entries = references.lines().filter(|line| line.contains(" 0x"));
    let versions: Vec<_> = entries.filter_map(|line| line.rsplit(' ').next()).collect();
    ensure!(versions.contains(&"GLIBC_2.2.5"), "{versions:?}");
    for version in versions {
        let minor = version
            .strip_prefix("GLIBC_2.")
            .and_then(|rest| rest.split('.').next()?.parse::<u32>().ok());
        ensure!(minor.is_some_and(|minor| minor <= 17), "needs {version}");
    }
    Ok(())
}

/// For each name that `module` defines, the address of each version. No version is the empty one.
fn definitions(module: &Path) -> Result<BTreeMap<String, BTreeMap<String, String>>> {
    let nm = Run::new("nm")?.args(["--dynamic", "--format=posix", "--defined-only"]);
    let mut names = BTreeMap::<_, BTreeMap<_, _>>::new();
    for line in nm.arg(module).passes()?.stdout.lines() {
        let [symbol, _, address, ..] = line.split(' ').collect::<Vec<_>>()[..] else {
            continue;
        };
        let (name, version) = symbol.split_once('@').unwrap_or((symbol, ""));
        let versions = names.entry(name.to_owned()).or_default();
        versions.insert(version.replace('@', ""), address.to_owned());
    }
    Ok(names)
}

/// A wrapper without a version would send the callers of all versions to one. A wrapper with versions
/// misses the callers of any other. `src/exports/versions.rs` has the list.
#[test]
fn has_each_version_that_glibc_tells_apart() -> Result<()> {
    let (ours, glibcs) = (definitions(&library()?)?, definitions(&glibc_file()?)?);
    ensure!(glibcs["posix_spawn"].len() > 1, "nm shows no versions");
    for (name, our_versions) in &ours {
        let Some(versions) = glibcs.get(name) else {
            continue;
        };
        let is_served = if our_versions.contains_key("") {
            versions.values().collect::<BTreeSet<_>>().len() == 1
        } else {
            versions.keys().all(|it| our_versions.contains_key(it))
        };
        ensure!(is_served, "{name}: {our_versions:?} for {versions:?}");
    }
    Ok(())
}

/// Another library can define whatever is imported. So a function that cgc calls for itself belongs
/// in `cshim/bind/imports.c`. This also keeps out `__tls_get_addr`, which may allocate, and unwinding.
#[test]
fn imports_nothing_that_it_calls_for_itself() -> Result<()> {
    let allowed = [
        // Data.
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
