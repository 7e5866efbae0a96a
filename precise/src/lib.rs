//! Garbage collectors that know exactly where the pointers are, for programs that cooperate.
//!
//! A [`Heap`] has a fixed number of words and a collector chosen by name. The program registers
//! each variable that holds a reference as a [`Root`], and writes to objects through the heap.
//!
//! ```
//! use cgc_precise::{Heap, Root, TypeId, Value};
//!
//! let list = Root::default();
//! let mut heap = Heap::new("stop-copy", 64)?;
//! heap.push_root(&list)?;
//! for number in 0..100 {
//!     let rest = if number % 2 == 0 { Value::NIL } else { list.get() };
//!     list.set(heap.tuple(&[Value::int(number), rest])?);
//! }
//! assert_eq!(heap.format(TypeId::ANY, list.get())?, "(99, (98, nil))");
//! assert!(heap.statistics().collections > 0);
//! # Ok::<(), cgc_precise::Error>(())
//! ```
//!
//! From the top down: `ffi` is the C interface, `heap` checks requests and decides when to
//! collect, `collectors` has the algorithms, and `memory`, `header`, `types` and `value` say what
//! the words mean. Only `ffi` is unsafe.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod choices;
mod collectors;
mod error;
#[allow(unsafe_code)]
mod ffi;
mod header;
mod heap;
mod memory;
mod print;
mod statistics;
mod types;
mod value;

pub use choices::{COLLECTORS, HEAP_WORDS, VARIANTS};
pub use error::Error;
pub use heap::{DEFAULT_ROOT_LIMIT, Heap};
pub use statistics::{Sources, Statistics};
pub use types::TypeId;
pub use value::{Root, Value};
