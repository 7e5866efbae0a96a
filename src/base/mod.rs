//! Addresses, cells and text, with no Linux in them and no need of `malloc`.

mod address;
pub mod hash;
pub mod relaxed;
mod stopped;
pub mod text;
mod units;

pub use address::{Address, Extent};
pub use stopped::Stopped;
pub use units::{KIB, MIB, MICROSECOND, MILLISECOND, Mebibytes, Milliseconds, SECOND, WORD};
