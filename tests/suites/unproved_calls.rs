use anyhow::Result;
use cgc_tests::Run;

#[test]
fn sleeps_go_on() -> Result<()> {
    let outcome = Run::probe("unproved_calls", "sleeps_go_on")?.finish()?;
    if !outcome.was_unsupported()? {
        outcome.is_clean()?;
    }
    Ok(())
}
