//! Compiles the C shim into the library.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The flags that select LLD: the toolchain's own, or else the system's. GNU ld refuses to add
/// symbol versions to the list of exports that rustc gives it.
fn lld_flags() -> Option<Vec<String>> {
    let libraries = Command::new(env::var_os("RUSTC")?)
        .args(["--print", "target-libdir"])
        .output()
        .ok()?;
    let bundled =
        Path::new(str::from_utf8(&libraries.stdout).ok()?.trim()).with_file_name("bin/gcc-ld");
    let runs = |linker: &Path| {
        let outcome = Command::new(linker).arg("--version").output();
        outcome.is_ok_and(|outcome| outcome.status.success())
    };
    let choice = "-fuse-ld=lld".to_owned();
    if runs(&bundled.join("ld.lld")) {
        Some(vec![format!("-B{}", bundled.display()), choice])
    } else {
        runs(Path::new("ld.lld")).then(|| vec![choice])
    }
}

fn link_for_preloading() -> std::io::Result<()> {
    let mut flags = vec!["-Wl,-soname,libcgc.so,-z,nodelete,-z,defs,-u,cgc_bind_import".to_owned()];
    if let Some(lld) = lld_flags() {
        let versions = env::current_dir()?.join("cshim/versions.map");
        flags.extend(lld);
        flags.push(format!("-Wl,--version-script={}", versions.display()));
        println!("cargo::rustc-cfg=symbol_versions");
    } else {
        println!(
            "cargo::warning=install lld: without it, programs that were linked against the old \
             versions of timer_create, lio_listio, posix_spawn or quick_exit get the new ones"
        );
    }
    for flag in flags {
        println!("cargo::rustc-link-arg-cdylib={flag}");
    }
    Ok(())
}

fn files_in(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        match entry?.path() {
            path if path.is_dir() => files.extend(files_in(&path)?),
            path => files.push(path),
        }
    }
    Ok(files)
}

fn main() -> std::io::Result<()> {
    let mut sources = files_in(Path::new("cshim"))?;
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
    println!("cargo::rustc-check-cfg=cfg(symbol_versions)");
    if env::var_os("CARGO_FEATURE_PRELOAD").is_some() {
        link_for_preloading()?;
    }
    Ok(())
}
