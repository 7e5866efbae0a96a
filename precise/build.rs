//! Names the shared library, so that programs linked with it do not record its path.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libcgc_precise.so");
}
