//! Compiles the workloads of `cgc compare` three ways. The precise build is linked into the
//! command. The two that use `malloc` become small executables for it to embed, so that the heap
//! and roots that libcgc.so sees are the workload's alone.

use std::env;
use std::path::Path;

const SOURCES: [&str; 5] = ["driver", "tak", "nofib", "trees", "rings"];
const INCLUDES: [&str; 2] = ["../precise/include", "../cshim"];

pub fn compile(out_dir: &Path) {
    for input in ["workloads", "../precise/include", "../cshim/cgc.h"] {
        println!("cargo::rerun-if-changed={input}");
    }
    configure("PRECISE", "heap_precise").compile("workloads");
    for (variant, name) in [("LEAKING", "leaking"), ("FREEING", "freeing")] {
        let build = configure(variant, "heap_malloc");
        let mut compiler = build.get_compiler().to_command();
        // Only a position-independent program looks for its weak symbols in a preloaded library.
        compiler
            .args(build.get_files())
            .args(["-fPIE", "-pie", "-s", "-o"]);
        let status = compiler.arg(out_dir.join(name)).status();
        assert!(
            status.is_ok_and(|status| status.success()),
            "failed: {compiler:?}"
        );
    }
}

fn configure(variant: &str, heap: &str) -> cc::Build {
    let sources = SOURCES.into_iter().chain([heap]);
    let mut build = cc::Build::new();
    build
        .files(sources.map(|name| format!("workloads/{name}.c")))
        .includes(INCLUDES)
        .define(variant, None)
        .std("gnu11")
        .opt_level(2)
        .debug(false)
        // A newer compiler's warnings must not stop an installation.
        .warnings_into_errors(env::var("PROFILE").is_ok_and(|profile| profile == "debug"))
        // A compiler that knows what these do may leave them out, or put the block on the stack.
        .flags(["-fno-builtin-malloc", "-fno-builtin-free"]);
    build
}
