//! Addresses, tables and text, with no Linux in them and no need of `malloc`.

mod address;
pub mod hash;
pub mod map;
pub mod relaxed;
pub mod table;
pub mod text;
mod units;

pub use address::{Address, Extent};
pub use units::{KIB, MIB, Mebibytes, Milliseconds, WORD};
