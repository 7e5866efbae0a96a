//! The loader allocates thread-local storage in the middle of a function that expects no call.

use anyhow::Result;
use cgc_tests::{Build, Run};

#[test]
fn first_use_keeps_registers() -> Result<()> {
    let build = Build::of("tests/support/descriptor_library.c").flag("-mtls-dialect=gnu2");
    let library = build.flag("-shared").flag("-fPIC").compile()?;
    Run::probe("tls_descriptors", "first_use_keeps_registers")?
        .env("TEST_DESCRIPTOR_LIBRARY", library)
        .passes()?
        .reclaimed_garbage()
}
