//! When to collect. Observations go in and decisions come out: nothing here has a static, makes a
//! system call or looks at the heap, so programs can be simulated.
//!
//! The measure is net growth: bytes allocated less bytes freed, so a steady program never gets
//! there. Each collection grants growth in proportion to the work that it took, which keeps the
//! cost for each leaked byte level; and more when it found nothing. A slow leak gets less.

mod building;
mod findings;
mod limits;
mod observations;
mod pacer;
mod period;
mod rate;
mod rounds;
mod schedule;
mod speed;
#[cfg(test)]
mod tests;
mod turnover;
mod wiping;
mod work;

pub use limits::{Group, Room};
pub use observations::{Reason, Residence, Tuning, Usage};
pub use pacer::Pacer;
pub use rounds::{Round, Scope};
pub use schedule::Schedule;
pub use wiping::Wipe;
