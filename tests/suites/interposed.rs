//! Life beside other preloaded libraries, in either order.

use anyhow::Result;
use cgc_tests::{BOUNDED, Build, Run, library, with_each_collector};
use std::env::join_paths;
use std::path::PathBuf;

fn interposer(hash_style: &'static str) -> Result<PathBuf> {
    let build = Build::of("tests/support/interposer.c").flag(hash_style);
    build.flag("-shared").flag("-fPIC").compile()
}

fn passes_with(libraries: &[PathBuf], scenario: &str) -> Result<()> {
    with_each_collector(|collector| {
        let run = Run::probe("interposed", scenario)?.collector(collector);
        let outcome = run.env("TEST_PRELOAD", join_paths(libraries)?).passes()?;
        outcome.peaked_under(BOUNDED)?;
        outcome.reclaimed_garbage()
    })
}

const GNU_HASH: &str = "-Wl,--hash-style=gnu";

#[test]
fn another_library_first() -> Result<()> {
    let libraries = [interposer(GNU_HASH)?, library()?];
    passes_with(&libraries, "behind_a_counting_malloc")
}

#[test]
fn another_library_second() -> Result<()> {
    passes_with(&[library()?, interposer(GNU_HASH)?], "beside_an_interposer")
}

#[test]
fn a_library_with_the_old_kind_of_hash_table() -> Result<()> {
    let libraries = [library()?, interposer("-Wl,--hash-style=sysv")?];
    passes_with(&libraries, "beside_an_interposer")
}

#[test]
fn deep_binding_is_dropped_if_libc_cannot_be_changed() -> Result<()> {
    let outcome = Run::probe("interposed", "unwritable_symbols")?.finish()?;
    outcome.warned_once(&["RTLD_DEEPBIND"])?;
    outcome.reclaimed_garbage()
}
