//! The collectors, and the choice of one by name.
//!
//! Each collector is one file. `marker` and `generations` hold what several have in common.

mod collector;
mod gen_compact;
mod gen_copy;
mod generations;
mod mark_compact;
mod mark_dont_sweep;
mod mark_sweep;
mod marker;
mod quick_fit;
mod refcount;
mod stop_copy;

use crate::Error;
use crate::memory::Memory;
pub use collector::{Collector, Goal, Scope};

pub fn by_name(name: &str, memory: &Memory) -> Result<Box<dyn Collector>, Error> {
    use mark_sweep::{Fit, MarkSweep};
    use stop_copy::{Order, StopCopy};

    Ok(match name {
        "mark-sweep" => Box::new(MarkSweep::new(memory, Fit::First)),
        "mark-sweep:best-fit" => Box::new(MarkSweep::new(memory, Fit::Best)),
        "mark-dont-sweep" => Box::new(mark_dont_sweep::MarkDontSweep::new(memory)),
        "quick-fit" => Box::new(quick_fit::QuickFit::new(memory)),
        "mark-compact" => Box::new(mark_compact::MarkCompact::new(memory)),
        "stop-copy" => Box::new(StopCopy::new(memory, Order::BreadthFirst)),
        "stop-copy:depth-first" => Box::new(StopCopy::new(memory, Order::DepthFirst)),
        "gen-compact" => Box::new(gen_compact::GenCompact::new(memory)),
        "gen-copy" => Box::new(gen_copy::GenCopy::new(memory)),
        "refcount" => Box::new(refcount::RefCount::new(memory)),
        _ => return Err(Error::UnknownCollector(name.to_owned())),
    })
}
