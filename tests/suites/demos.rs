//! Each demo prints its expected output in little memory, and is a real problem without cgc.

use anyhow::{Result, ensure};
use cgc_tests::{BOUNDED, Build, MIB, Run, in_repository, with_each_collector};
use std::fs;

fn is_cured(demo: &str, frees: &str) -> Result<()> {
    let program = Build::of(format!("demos/{demo}.c")).compile()?;
    let expected = fs::read_to_string(in_repository(format!("demos/{demo}.expected")))?;
    let plain = Run::new(&program)?.finish()?;
    if frees == "ignore" {
        ensure!(!plain.status.success() || plain.stdout != expected);
    } else {
        ensure!(plain.stdout == expected && plain.peak > BOUNDED);
    }
    with_each_collector(|collector| {
        let run = Run::new(&program)?.preloaded()?.collector(collector);
        let outcome = run.env("CGC_FREE", frees).passes()?;
        ensure!(outcome.stdout == expected, "printed:\n{}", outcome.stdout);
        outcome.peaked_under(48 * MIB)?;
        outcome.reclaimed_garbage()
    })
}

fn stops_leaking(demo: &str) -> Result<()> {
    is_cured(demo, "honor")
}

scenarios!(stops_leaking: trees, requests, widgets);

#[test]
fn history() -> Result<()> {
    let program = Build::of("demos/history.c").compile()?;
    let expected = fs::read_to_string(in_repository("demos/history.expected"))?;
    let plain = Run::new(&program)?.passes()?;
    ensure!(plain.stdout == expected && plain.peak > BOUNDED);
    let run = Run::new(&program)?.preloaded()?;
    let outcome = run.env("CGC_SPILL", ".").passes()?;
    ensure!(outcome.stdout == expected, "printed:\n{}", outcome.stdout);
    outcome.peaked_under(80 * MIB)
}

#[test]
fn sessions() -> Result<()> {
    is_cured("sessions", "ignore")
}
