//! C++'s operators, and programs that are linked with another allocator.
//!
//! The tests in `real` need Debian packages, so `make test-allocators` runs them.

use anyhow::{Context, Result};
use cgc_tests::{BOUNDED, Build, Run};
use std::os::unix::fs::symlink;
use std::path::PathBuf;

const PROBE: &str = "tests/probes/allocators.c";
const KEEP_LIBRARIES: &str = "-Wl,--no-as-needed";

fn is_bounded(run: Run) -> Result<()> {
    let outcome = run.preloaded()?.passes()?;
    outcome.peaked_under(BOUNDED)?;
    outcome.reclaimed_garbage()
}

fn without_sparing(program: &Build) -> Result<Run> {
    Ok(Run::new(program.compile()?)?.env("CGC_SPARE", "0"))
}

fn mock_part(name: &'static str) -> Build {
    let build = Build::of("tests/support/other_allocator.c").flag(name);
    build.flag("-shared").flag("-fPIC").flag("-fno-builtin")
}

fn mock() -> Result<PathBuf> {
    mock_part("-Wl,-soname,libjemalloc.so.2").compile()
}

fn user() -> Result<PathBuf> {
    let build = mock_part("-DUSER").flag("-Wl,-z,now,-z,relro");
    build.needing(mock()?).compile()
}

fn beside_mock(program: Build, user: PathBuf, scenario: &str) -> Result<()> {
    let run = without_sparing(&program)?.arg(scenario);
    symlink(mock()?, run.folder().join("libjemalloc.so.2"))?;
    is_bounded(run.env("LD_LIBRARY_PATH", ".").env("TEST_USER", user))
}

fn linked(scenario: &str) -> Result<()> {
    let build = Build::of(PROBE).flag(KEEP_LIBRARIES);
    beside_mock(build.needing(user()?).needing(mock()?), user()?, scenario)
}

fn alone(scenario: &str) -> Result<()> {
    beside_mock(Build::of(PROBE), user()?, scenario)
}

scenarios!(linked: linked_operator_new, linked_sdallocx, bound_before_cgc_starts, own_arena);
scenarios!(alone: none_is_found, loaded_later, loaded_deep_bound);

#[test]
fn reference_in_code() -> Result<()> {
    let user = mock_part("-DUSER").flag("-DIN_CODE").flag("-Wl,-z,notext");
    beside_mock(
        Build::of(PROBE),
        user.needing(mock()?).compile()?,
        "reference_in_code",
    )
}

#[test]
fn virtual_table_without_names() -> Result<()> {
    let library = mock_part("-DTCMALLOC").flag("-Wl,-soname,libtcmalloc.so.4,-Bsymbolic-functions");
    beside_mock(
        Build::of(PROBE),
        library.compile()?,
        "virtual_table_without_names",
    )
}

mod real {
    use super::*;

    const JEMALLOC: &str = "-ljemalloc";
    const LIBSTDCXX: &[&str] = &["-lstdc++"];
    const LIBCXX: &[&str] = &["-l:libc++.so.1", "-l:libc++abi.so.1"];

    fn linked_with(source: &str, flags: &[&'static str]) -> Build {
        let build = Build::of(source).flag(KEEP_LIBRARIES);
        flags.iter().fold(build, |build, flag| build.flag(flag))
    }

    /// Runs the scenarios of the C++ program, by itself or as the plugin of a C program.
    fn operators(flags: &[&'static str], as_plugin: bool, scenarios: &[&str]) -> Result<()> {
        let mut build = linked_with("tests/allocators/operators.cc", flags).flag("-std=c++17");
        if as_plugin {
            build = build.flag("-DPLUGIN").flag("-shared").flag("-fPIC");
        }
        scenarios.iter().try_for_each(|&scenario| {
            let run = match as_plugin {
                true => without_sparing(&Build::of(PROBE))?
                    .arg("host")
                    .arg(build.compile()?),
                false => without_sparing(&build)?,
            };
            let run = match scenario {
                "origins" => run.without("CGC_SPARE"),
                "exhaustion" => run.env("CGC_MAX_HEAP", "64M"),
                _ => run,
            };
            is_bounded(run.arg(scenario)).with_context(|| format!("{scenario} with {flags:?}"))
        })
    }

    fn serves_operators(flags: &[&'static str], as_plugin: bool) -> Result<()> {
        operators(flags, as_plugin, &["every_form", "exhaustion", "origins"])
    }

    fn serves_allocator(source: &str, library: &'static str) -> Result<()> {
        let program = linked_with(&format!("tests/allocators/{source}.c"), &[library]);
        is_bounded(without_sparing(&program)?.arg("calls"))?;
        serves_operators(&[library, "-lstdc++"], false)
    }

    #[test]
    #[ignore = "needs packages"]
    fn jemalloc() -> Result<()> {
        for scenario in ["linked_operator_new", "linked_sdallocx"] {
            is_bounded(without_sparing(&linked_with(PROBE, &[JEMALLOC]))?.arg(scenario))?;
        }
        serves_allocator("jemalloc", JEMALLOC)
    }

    #[test]
    #[ignore = "needs packages"]
    fn tcmalloc() -> Result<()> {
        serves_allocator("tcmalloc", "-ltcmalloc_minimal")?;
        serves_allocator("tcmalloc", "-ltcmalloc")
    }

    #[test]
    #[ignore = "needs packages"]
    fn mimalloc() -> Result<()> {
        serves_allocator("mimalloc", "-lmimalloc")?;
        serves_operators(&["-lmimalloc", "-lstdc++"], true)
    }

    #[test]
    #[ignore = "needs packages"]
    fn runtimes() -> Result<()> {
        for runtime in [LIBSTDCXX, LIBCXX] {
            serves_operators(runtime, false)?;
            serves_operators(runtime, true)?;
        }
        Ok(())
    }

    #[test]
    #[ignore = "needs packages"]
    fn own_operators() -> Result<()> {
        for runtime in [LIBSTDCXX, LIBCXX] {
            let flags = [&["-DOWN", "-Wno-sized-deallocation"], runtime].concat();
            operators(&flags, false, &["replaced"])?;
            operators(&flags, true, &["replaced"])?;
        }
        Ok(())
    }
}
