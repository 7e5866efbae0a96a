//! Builds `c_api.c` against the shared and the static library, and runs it under each collector.

use std::env;
use std::path::Path;
use std::process::Command;

use cgc_precise::{COLLECTORS, VARIANTS};

fn stdout_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

fn check_linked_with(library: &str) {
    // Cargo leaves the libraries that it built for this test beside the test.
    let library_path = env::current_exe().unwrap().with_file_name(library);
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("c_api-{library}.out"));
    stdout_of(
        Command::new(env::var_os("CC").unwrap_or_else(|| "cc".into()))
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .args([
                "-std=c99",
                "-O2",
                "-Wall",
                "-Wextra",
                "-Werror",
                "-pedantic",
            ])
            .args(["-Iinclude", "tests/c_api.c"])
            .arg(library_path)
            .args(["-lpthread", "-ldl", "-o"])
            .arg(&program),
    );
    for collector in COLLECTORS.into_iter().chain(VARIANTS) {
        let served = if collector == "quick-fit" { 1002 } else { 0 };
        assert_eq!(
            stdout_of(Command::new(&program).arg(collector)),
            format!("[#1=[(), true, 9223372036854775807], 0, (-1000, #1)] [#1\n{served}\n"),
            "{collector}"
        );
    }
}

#[test]
fn shared_library() {
    check_linked_with("libcgc_precise.so");
}

#[test]
fn static_library() {
    check_linked_with("libcgc_precise.a");
}
