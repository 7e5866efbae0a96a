//! Prepares what the command carries inside itself, so that an installed `cgc` needs no checkout.

mod library;
mod workloads;

use std::env;
use std::path::PathBuf;

fn main() {
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    library::embed(&out_dir);
    workloads::compile(&out_dir);
}
