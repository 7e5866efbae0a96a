//! The subcommands. Each has an `Args` type and a `main` function, and none imports another.

pub mod check;
pub mod collect;
pub mod compare;
pub mod leaks;
pub mod manual;
pub mod report;
pub mod run;
pub mod scan;
pub mod status;
pub mod switch;
