//! Compiles the C shim into the library.

use std::fs;

fn main() -> std::io::Result<()> {
    let mut sources = Vec::new();
    for folder in ["cshim", "cshim/bind", "cshim/stop", "cshim/wrap"] {
        for entry in fs::read_dir(folder)? {
            sources.push(entry?.path());
        }
    }
    sources.retain(|path| {
        path.extension()
            .is_some_and(|ending| ending == "c" || ending == "S")
    });
    sources.sort();
    cc::Build::new()
        .files(sources)
        .std("gnu11")
        .define("_GNU_SOURCE", None)
        // The wrappers rely on tail calls, and `pthread_cancel` unwinds through them.
        .opt_level(2)
        .flags([
            "-fvisibility=hidden",
            "-fasynchronous-unwind-tables",
            "-fno-plt",
            "-U_FORTIFY_SOURCE",
        ])
        // The handler leaves signal frames without returning, which a shadow stack forbids.
        .flag_if_supported("-fcf-protection=none")
        .compile("cgc_shim");
    println!("cargo::rerun-if-changed=cshim");
    if std::env::var_os("CARGO_FEATURE_PRELOAD").is_some() {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libcgc.so,-z,nodelete,-z,defs");
    }
    Ok(())
}
