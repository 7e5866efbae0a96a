//! Leaves a copy of libcgc.so in `OUT_DIR` for the command to embed, since `cargo install`
//! installs nothing but the executable.
//!
//! `LIBCGC_PREBUILT` names a library to take as it is; set but empty, it embeds none. Otherwise
//! release builds compile the library, and debug builds, `cargo check` among them, go without.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const PREBUILT: &str = "LIBCGC_PREBUILT";
const SOURCES: [&str; 7] = [
    "Cargo.toml",
    "Cargo.lock",
    "abi",
    "build.rs",
    "cshim",
    "linkage",
    "src",
];

pub fn embed(out_dir: &Path) {
    println!("cargo::rerun-if-env-changed={PREBUILT}");
    let contents = choose(out_dir).map_or_else(Vec::new, |library| {
        fs::read(&library)
            .unwrap_or_else(|error| panic!("cannot embed {}: {error}", library.display()))
    });
    fs::write(out_dir.join("libcgc.so"), contents).expect("OUT_DIR is writable");
}

fn choose(out_dir: &Path) -> Option<PathBuf> {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    match env::var_os(PREBUILT) {
        Some(path) if path.is_empty() => None,
        Some(path) => {
            let library = workspace.join(path);
            println!("cargo::rerun-if-changed={}", library.display());
            Some(library)
        }
        None if from_cargo("PROFILE") == "release" => Some(compile(&workspace, out_dir)),
        None => None,
    }
}

fn compile(workspace: &Path, out_dir: &Path) -> PathBuf {
    for source in SOURCES {
        println!("cargo::rerun-if-changed=../{source}");
    }
    let target = from_cargo("TARGET");
    // The outer build holds the lock on its own directories.
    let target_dir = out_dir.join("library");
    let status = Command::new(from_cargo("CARGO"))
        .args(["build", "--release", "--package", "cgc"])
        .args(["--target", &target])
        .current_dir(workspace)
        .env("CARGO_TARGET_DIR", &target_dir)
        .env("CARGO_BUILD_BUILD_DIR", &target_dir)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cargo can be run");
    assert!(status.success(), "libcgc.so did not build");
    target_dir.join(target).join("release/libcgc.so")
}

fn from_cargo(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"))
}
