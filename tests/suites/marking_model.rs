//! The seeded model of `tests/probes/marking_model.c`. `make test-marking` runs it for longer, and
//! `make test-marking-mutants` shows that it notices a marking that is wrong.

use anyhow::{Context, Result, ensure};
use cgc_tests::{COLLECTORS, Run};

fn setting(name: &str, otherwise: u64) -> Result<u64> {
    let number = std::env::var(name).map_or(Ok(otherwise), |text| text.parse());
    number.with_context(|| format!("{name} is not a number"))
}

fn loses_nothing(way: &str, seed: u64) -> Result<()> {
    let cycles = setting("TEST_CYCLES", 30)?;
    // Stress fills what is reclaimed, and spares nothing.
    let outcome = Run::probe("marking_model", "moves_sole_pointers")?
        .collector(COLLECTORS[seed as usize % 2])
        .env("CGC_MARKING", way)
        .env("CGC_STRESS", "256K")
        .env("TEST_SEED", seed.to_string())
        .env("TEST_CYCLES", cycles.to_string())
        .finish()?;
    if outcome.was_unsupported()? {
        return Ok(());
    }
    outcome.is_clean()?;
    let stats = outcome.stats()?;
    let fruitful = stats.events("collection").filter(|it| {
        it["pid"] == outcome.pid && it["marking"] == way && it["reclaimed_bytes"] != 0
    });
    let count = fruitful.count() as u64;
    ensure!(
        count >= cycles / 2,
        "only {count} of {cycles} cycles were {way} and found garbage"
    );
    Ok(())
}

fn with_each_seed(way: &str) -> Result<()> {
    (1..=setting("TEST_SEEDS", 2)?)
        .try_for_each(|seed| loses_nothing(way, seed).with_context(|| format!("seed {seed}")))
}

scenarios!(with_each_seed: concurrent, snapshot, stopped);
