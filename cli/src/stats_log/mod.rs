//! Reads `CGC_STATS` logs as operators have them. `unpack` undoes compression, `reader` finds the
//! records among other text, and `merge` puts those of several files in order.

mod merge;
mod reader;
mod record;
mod unpack;

pub use merge::{Logs, name_of};
pub use reader::TANGLED;
pub use record::{Collection, Event, Record};
