//! Each setting takes effect, and a bad one is named and falls to the safe side.

use anyhow::{Context, Result, ensure};
use cgc_tests::{BOUNDED, Build, MIB, Outcome, Run, with_each_collector};

fn probe(scenario: &str) -> Result<Run> {
    Run::probe("settings", scenario)
}

fn collections(outcome: &Outcome) -> Result<u64> {
    outcome.stats()?.total("collections")
}

fn ran_with(outcome: &Outcome, collector: &str) -> Result<()> {
    let stats = outcome.stats()?;
    let exit = stats.exit()?;
    ensure!(exit["collector"] == collector, "not {collector}: {exit}");
    Ok(())
}

#[test]
fn by_default_it_collects_and_leaves_no_trace() -> Result<()> {
    let outcome = probe("leaks")?.without("CGC_STATS").passes()?;
    ensure!(outcome.stdout.is_empty() && outcome.folder().read_dir()?.count() == 0);
    outcome.peaked_under(BOUNDED)?;
    ran_with(&probe("idle")?.passes()?, "mark-dont-sweep")
}

#[test]
fn a_program_that_frees_is_never_collected() -> Result<()> {
    with_each_collector(|collector| {
        let outcome = probe("frees")?.collector(collector).passes()?;
        ensure!(collections(&outcome)? == 0);
        outcome.peaked_under(16 * MIB)
    })
}

#[test]
fn collector_none_only_allocates() -> Result<()> {
    let leaking = probe("leaks")?.collector("none").passes()?;
    ensure!(collections(&leaking)? == 0 && leaking.peak > 256 * MIB);
    let freeing = probe("frees")?.collector("none").passes()?;
    freeing.peaked_under(16 * MIB)
}

#[test]
fn values_ignore_case_and_spaces() -> Result<()> {
    let outcome = probe("dangling_pointers")?
        .collector("  Mark-SWEEP ")
        .env("CGC_FREE", " IGNORE\t")
        .env("CGC_POINTERS", "Aligned ")
        .env("CGC_GROWTH", " 150 ")
        .env("CGC_MAX_HEAP", " 2gib ")
        .env("CGC_STRESS", " 16m")
        .env("CGC_MARKERS", " 2 ")
        .passes()?;
    ran_with(&outcome, "mark-sweep")
}

#[test]
fn off_is_off_and_so_is_a_collector_that_is_not_understood() -> Result<()> {
    let off = probe("leaks")?.collector("Off").passes()?;
    let unknown = probe("leaks")?.collector("copying").finish()?;
    unknown.warned_once(&["copying", "nothing is reclaimed", "mark-sweep"])?;
    ensure!(collections(&off)? == 0 && collections(&unknown)? == 0);

    let unlogged = probe("idle")?.env("CGC_STATS", "off").passes()?;
    ensure!(unlogged.folder().read_dir()?.count() == 0);
    Ok(())
}

#[test]
fn any_other_bad_value_is_named_and_the_leak_stays_bounded() -> Result<()> {
    let bad: [(&str, &str, &[&str]); 11] = [
        ("CGC_FREE", "never", &["honor", "ignore"]),
        ("CGC_POINTERS", "some", &["any", "aligned"]),
        ("CGC_GROWTH", "fast", &["percent"]),
        ("CGC_GROWTH", "-50", &["percent"]),
        ("CGC_MAX_HEAP", "64Q", &[]),
        ("CGC_MAX_HEAP", "-1", &[]),
        ("CGC_MAX_HEAP", "18446744073709551617", &[]),
        ("CGC_MAX_HEAP", "17179869185G", &[]),
        ("CGC_STRESS", "often", &[]),
        ("CGC_STRESS", "1M1", &[]),
        ("CGC_MARKERS", "many", &[]),
    ];
    for (name, value, accepted) in bad {
        let check = || {
            let outcome = probe("leaks")?.env(name, value).finish()?;
            outcome.warned_once(&[&[name, value], accepted].concat())?;
            outcome.peaked_under(BOUNDED)?;
            ran_with(&outcome, "mark-dont-sweep")
        };
        check().with_context(|| format!("{name}={value}"))?;
    }
    Ok(())
}

#[test]
fn an_unruly_value_still_gets_one_line() -> Result<()> {
    for value in ["two\nlines".into(), "%s%n".into(), "x".repeat(20_000)] {
        let outcome = probe("idle")?.env("CGC_FREE", value).finish()?;
        outcome.warned_once(&["CGC_FREE", "honor", "ignore"])?;
    }
    Ok(())
}

#[test]
fn an_unknown_name_is_named_with_the_nearest_one() -> Result<()> {
    let run = probe("idle")?.env("CGC_COLLECTORS", "none");
    let outcome = run.env("NOT_CGC_FREE", "1").env("CGCX", "1").finish()?;
    outcome.warned_once(&["CGC_COLLECTORS", "did you mean CGC_COLLECTOR?"])?;
    ensure!(!outcome.stderr.contains("CGC_STATS"), "{}", outcome.stderr);
    ran_with(&outcome, "mark-dont-sweep")
}

#[test]
fn each_mistake_gets_a_line_and_good_settings_still_apply() -> Result<()> {
    let run = probe("idle")?.env("CGC_FREE", "no").env("CGC_WHAT", "1");
    let outcome = run.collector("mark-sweep").finish()?;
    ensure!(outcome.stderr.lines().count() == 2, "{}", outcome.stderr);
    ran_with(&outcome, "mark-sweep")
}

#[test]
fn set_uid_programs_ignore_settings() -> Result<()> {
    let program = Build::of("tests/probes/settings.c").linked().compile()?;
    let outcome = Run::new(program)?.arg("set_uid").finish()?;
    if !outcome.was_unsupported()? {
        outcome.is_clean()?;
        ensure!(!outcome.folder().join("secret").exists());
    }
    Ok(())
}

#[test]
fn growth_trades_memory_for_collections() -> Result<()> {
    with_each_collector(|collector| {
        let run = |growth| {
            let run = probe("keeps_and_leaks")?.collector(collector);
            run.env("CGC_GROWTH", growth).passes()
        };
        let (tight, loose) = (run("50")?, run("400")?);
        ensure!(collections(&tight)? > 2 * collections(&loose)?);
        ensure!(tight.peak + 24 * MIB < loose.peak);
        loose.reclaimed_garbage()
    })
}

#[test]
fn max_heap_is_never_passed() -> Result<()> {
    with_each_collector(|collector| {
        for scenario in ["fills_the_cap", "keeps_and_leaks"] {
            let run = probe(scenario)?.collector(collector);
            let run = run.env("CGC_MAX_HEAP", "32M").env("CGC_GROWTH", "400");
            let outcome = run.passes().context(scenario)?;
            ensure!(outcome.stats()?.total("peak_heap_bytes")? <= 32 * MIB);
            outcome.peaked_under(48 * MIB)?;
            outcome.reclaimed_garbage()?;
        }
        Ok(())
    })
}

#[test]
fn max_heap_takes_units() -> Result<()> {
    for (cap, mib) in [
        ("67108864", 64),
        ("65536K", 64),
        ("64M", 64),
        ("64MiB", 64),
        ("2GiB", 2048),
    ] {
        let outcome = probe("largest_block")?.env("CGC_MAX_HEAP", cap).passes()?;
        let largest: u64 = outcome.stdout.trim().parse()?;
        ensure!(
            (mib - mib / 8..mib).contains(&largest),
            "{largest} MiB under {cap}"
        );
    }
    Ok(())
}

#[test]
fn stress_collects_by_bytes_allocated_even_if_freed() -> Result<()> {
    with_each_collector(|collector| {
        let run = probe("frees")?.collector(collector);
        let count = collections(&run.env("CGC_STRESS", "2M").passes()?)?;
        ensure!(
            (110..=160).contains(&count),
            "{count} collections in 256 MiB"
        );
        Ok(())
    })
}

#[test]
fn stress_poisons_what_is_reclaimed() -> Result<()> {
    with_each_collector(|collector| {
        let run = probe("reclaimed_blocks_are_poisoned")?.collector(collector);
        run.env("CGC_STRESS", "1M").passes()?.reclaimed_garbage()
    })
}

#[test]
fn ignored_frees_keep_blocks_until_unreachable() -> Result<()> {
    with_each_collector(|collector| {
        for scenario in ["dangling_pointers", "dangling_after_realloc"] {
            let run = probe(scenario)?.collector(collector);
            let outcome = run.env("CGC_FREE", "ignore").passes().context(scenario)?;
            outcome.peaked_under(BOUNDED)?;
            outcome.reclaimed_garbage()?;
        }
        Ok(())
    })
}

#[test]
fn aligned_pointers_narrow_the_scan() -> Result<()> {
    let shapes = [
        ("interior_pointers", "kept"),
        ("tagged_pointers", "gone"),
        ("packed_pointers", "gone"),
    ];
    for (scenario, when_aligned) in shapes {
        for (pointers, expected) in [("any", "kept"), ("aligned", when_aligned)] {
            let fate = probe(scenario)?
                .env("CGC_POINTERS", pointers)
                .passes()?
                .stdout;
            ensure!(
                fate.trim() == expected,
                "{scenario} with {pointers}: {fate}"
            );
        }
    }
    Ok(())
}
