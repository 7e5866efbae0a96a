//! Cases that reach each fallback, on an old kernel, in containers and in a service as
//! `tests/platforms/confine.c` imitates them. `make test-platforms` runs all cases that way.

use anyhow::{Context, Result};
use cgc_tests::{BOUNDED, Build, MIB, Outcome, Run, library};
use std::path::PathBuf;

pub fn confined(surroundings: &str) -> Result<Run> {
    let run = Run::new(Build::of("tests/platforms/confine.c").compile()?)?;
    Ok(run
        .arg(surroundings)
        .env("TEST_CONFINED_PRELOAD", library()?))
}

fn program(file: &str) -> Result<PathBuf> {
    Build::of(format!("tests/{file}.c")).flag("-O2").compile()
}

fn passed(outcome: &Outcome, most_bytes: impl FnOnce() -> Result<u64>) -> Result<()> {
    if outcome.was_unsupported()? {
        return Ok(());
    }
    outcome.is_clean()?;
    outcome.reclaimed_garbage()?;
    outcome.peaked_under(most_bytes()?)
}

/// The case passes, in about the memory that it takes without the surroundings.
fn is_bounded_as_usual(surroundings: &str, case: &str) -> Result<()> {
    let (file, scenario) = case.split_once("::").unzip();
    let program = program(&format!("cases/{}", file.unwrap_or(case)))?;
    let finish = |run: Run| run.args(scenario).env("CGC_SPARE", "0").finish();
    let usual = || Ok(finish(Run::new(&program)?.preloaded()?)?.peak + 8 * MIB);
    passed(&finish(confined(surroundings)?.arg(&program))?, usual)
}

fn pass_under(surroundings: &str, cases: &[&str]) -> Result<()> {
    let check = |case: &&str| is_bounded_as_usual(surroundings, case).context(case.to_string());
    cases.iter().try_for_each(check)
}

#[test]
fn linux_3_10() -> Result<()> {
    let cases = [
        "own_pools",
        "epoll_data",
        "pipe_queue",
        "inherited_mappings::read_only_file",
        "kernel_messages::pipe_with_descriptors_used_up",
        "old_kernels::forked_by_a_system_call",
        "old_kernels::file_that_grows_in_a_chroot",
        "surroundings::after_dropping_privileges",
        "surroundings::forked_after_chroot",
    ];
    pass_under("linux-3.10", &cases)
}

#[test]
fn locked_pipe_on_linux_3_10() -> Result<()> {
    let run = confined("linux-3.10")?.arg(program("probes/stalls")?);
    let outcome = run.arg("locked_pipe_with_input").finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    outcome.warned_once(&["nothing is reclaimed"])?;
    outcome.reclaimed_garbage()
}

#[test]
fn old_docker() -> Result<()> {
    let cases = ["main_exits", "libc_threads", "inherited_mappings::file"];
    pass_under("old-docker", &cases)
}

#[test]
fn process_1() -> Result<()> {
    pass_under("process-1", &["fork_threads", "main_exits"])
}

#[test]
fn child_of_a_service_with_a_cleared_environment() -> Result<()> {
    let script = r#"exec env -i "LD_PRELOAD=$LD_PRELOAD" "CGC_STATS=$CGC_STATS" "$0" file"#;
    let run = confined("service")?.args(["sh", "-c", script]);
    let outcome = run.arg(program("cases/inherited_mappings")?).finish()?;
    passed(&outcome, || Ok(BOUNDED))
}
