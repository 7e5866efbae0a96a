//! All that is particular to the processor, which is x86-64.

pub mod cpu;
pub mod linux;
pub mod vector;
