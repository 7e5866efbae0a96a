//! Cargo gives a dependency the features that any crate of one build asks for. So when the library
//! is built together with the command or the tests, its `once_cell` brings `std` along, and with it
//! a second panic handler. Those crates say so through this one's `std` feature.
//!
//! The library that is shipped and tested is built alone, by `cargo build -p cgc`.

#![no_std]

#[cfg(feature = "std")]
extern crate std;

/// Keeps its items only if `std` is not linked.
#[cfg(not(feature = "std"))]
#[macro_export]
macro_rules! without_std {
    ($($item:item)*) => { $($item)* };
}

#[cfg(feature = "std")]
#[macro_export]
macro_rules! without_std {
    ($($item:item)*) => {};
}
