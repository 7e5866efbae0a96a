//! What the unit tests share.

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

/// Checks a property on the same cases every time.
pub fn check<S: Strategy>(inputs: S, property: impl Fn(S::Value)) {
    let config = Config {
        cases: 96,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&inputs, |input| {
        property(input);
        Ok(())
    });
    outcome.unwrap();
}

/// The one heap, for one test at a time. To that test the world is as good as stopped.
pub fn heap() -> MutexGuard<'static, ()> {
    static START: Once = Once::new();
    static TURN: Mutex<()> = Mutex::new(());
    START.call_once(|| crate::heap::init(usize::MAX, true));
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}
