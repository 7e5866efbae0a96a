//! Everything a request can be refused for. A refused request leaves the heap usable.

use crate::{COLLECTORS, HEAP_WORDS, VARIANTS};

/// Why a request was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages document the variants")]
#[non_exhaustive]
pub enum Error {
    #[error("unknown collector {0:?}; choose one of {all}", all = [&COLLECTORS[..], &VARIANTS].concat().join(", "))]
    UnknownCollector(String),
    #[error("a heap has {min} to {max} words, not {0}", min = HEAP_WORDS.start(), max = HEAP_WORDS.end())]
    HeapSize(usize),
    #[error("the system has no memory for a heap of {0} words")]
    HeapUnavailable(usize),
    #[error(
        "out of memory: no room for {words} words after a collection, with {used} of {capacity} in use"
    )]
    OutOfMemory {
        words: usize,
        used: usize,
        capacity: usize,
    },
    #[error("an object needs at least one field")]
    EmptyObject,
    #[error("an object of {fields} fields is too large: this heap holds objects of at most {most}")]
    ObjectTooLarge { fields: usize, most: usize },
    #[error("root stack overflow: it holds at most {0} roots")]
    RootOverflow(usize),
    #[error("root stack underflow: cannot pop {count} of {depth} roots")]
    RootUnderflow { count: usize, depth: usize },
    #[error(
        "root {index} holds {bits:#x}, which is not nil, a tagged integer or an object of this heap"
    )]
    BadRoot { index: usize, bits: u64 },
    #[error("{0:#x} is not an object of this heap")]
    NotAnObject(u64),
    #[error("field {index} is out of range for an object of {fields} fields")]
    NoSuchField { index: usize, fields: usize },
    #[error("type {0} is not defined in this heap")]
    UnknownType(u32),
    #[error("type {0} is not a record or vector type")]
    NotARecordType(u32),
    #[error("{bits:#x} is not a value of type {expected}")]
    WrongType { bits: u64, expected: u32 },
    #[error("the argument `{0}` is NULL")]
    NullArgument(&'static str),
}
