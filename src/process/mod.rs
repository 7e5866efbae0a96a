//! The life of the process: start-up, `fork`, exit, seccomp filters, and changes to its pages.

mod bpf;
pub mod busy;
pub mod exit;
pub mod fork;
pub mod pages;
pub mod requests;
pub mod seccomp;
pub mod start;
