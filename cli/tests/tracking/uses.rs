//! `cgc check` on hidden blocks that are never freed, and the settings that it suggests.

use std::fs;
use std::process::Command;

use crate::{Bench, Ran, STRIPPED};

const NEEDS_KEEP: &str = "need CGC_KEEP";
const IS_SPARED: &str = "Sparing protects";

#[test]
fn notices_a_write_to_any_hidden_block() {
    let bench = Bench::with("unfreed", &[]);
    for how in [
        "write",
        "write 5000",
        "write 300000",
        "kernel_write",
        "write_in_child",
        "write_and_go_on",
        "write_and_go_on 300000",
        "write_and_crash",
    ] {
        let ran = bench.cgc(&format!("check -- ./unfreed {how}")).ends(1);
        ran.says("Hides pointers").says("it wrote to 1 block.");
    }
}

#[test]
fn notices_a_read_of_a_watched_block() {
    let bench = Bench::with("unfreed", &[]);
    for how in ["read", "read 5000", "read 300000", "kernel_read"] {
        let ran = bench.cgc(&format!("check -- ./unfreed {how}")).ends(1);
        assert_eq!(ran.says("it read 1 block.").stdout, "intact\n");
    }
}

#[test]
fn blocks_that_nobody_uses_raise_no_alarm() {
    let bench = Bench::with("unfreed", &[]);
    for flags in ["", "--stress 256K", "--free ignore --collector mark-sweep"] {
        for how in ["nothing", "nothing 300000", "fork", "lock"] {
            let ran = bench.cgc(&format!("check {flags} -- ./unfreed {how}"));
            ran.ends(0).says("would have been reclaimed;");
        }
    }
}

#[test]
fn tells_what_sparing_protects_from_what_needs_a_setting() {
    let bench = Bench::with("unfreed", &[]);
    for (how, verdict, other) in [
        ("write 1024 32", IS_SPARED, NEEDS_KEEP),
        ("read 1024 32", IS_SPARED, NEEDS_KEEP),
        // Half as many calls again bring a marking, whatever the clock says.
        ("bulk 1024 40", NEEDS_KEEP, IS_SPARED),
    ] {
        let ran = bench.cgc(&format!("check -- ./unfreed {how}")).ends(1);
        assert!(!ran.says(verdict).stderr.contains(other), "{how}");
    }
    let ran = bench.cgc("check --spare 0 -- ./unfreed write").ends(1);
    ran.says(NEEDS_KEEP);
}

/// Pastes the suggested line into a shell, in front of a run that poisons what it reclaims.
#[track_caller]
fn suggestion_cures(bench: &Bench, program: &str) -> String {
    let ran = bench.cgc(&format!("check -- {program}")).ends(1);
    let mut lines = ran.stderr.lines().map(str::trim);
    let setting = lines.find(|line| line.starts_with("CGC_KEEP=")).unwrap();
    assert_ne!(bench.stress("", program).code, Some(0), "{program}");

    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("{setting} CGC_STRESS=1M \"$@\""), "sh"]);
    shell.args(program.split(' ')).current_dir(&bench.0);
    shell.env("LD_PRELOAD", cgc_tests::library().unwrap());
    let cured = Ran::from(shell.output().unwrap()).ends(0);
    assert_eq!((&*cured.stdout, &*cured.stderr), ("intact\n", ""));
    setting["CGC_KEEP=".len()..].into()
}

#[test]
fn suggests_what_works_for_files_of_any_name() {
    let bench = Bench::with("xor_list", STRIPPED);
    bench.plugin("plain.so", "inner", STRIPPED);
    for (name, value) in [
        ("lib,a'$b.so.1", r"'lib?a'\''$b.so'"),
        ("né", "'n??'"),
        ("libx-1.2.so", "libx-1.2.so"),
    ] {
        fs::copy(bench.path("plain.so"), bench.path(name)).unwrap();
        let program = format!("./xor_list 200 4 ./{name}");
        assert_eq!(suggestion_cures(&bench, &program), value);
    }
    std::os::unix::fs::symlink("plain.so", bench.path("libalias.so.3")).unwrap();
    suggestion_cures(&bench, "./xor_list 200 4 ./libalias.so.3");
    fs::rename(bench.path("xor_list"), bench.path("a,b")).unwrap();
    assert_eq!(suggestion_cures(&bench, "./a,b 200 4"), "'a?b'");
}

#[test]
fn suggests_only_names_that_the_library_can_find() {
    let program = "./xor_list 200 4 ./libnodes.so";
    let bench = Bench::with("xor_list", STRIPPED);
    for name in ["_ZN4List3addEi", "a$b"] {
        bench.plugin("libnodes.so", name, &[]);
        assert!(suggestion_cures(&bench, program).contains(name));
    }
    bench.tool("objcopy", &["--only-keep-debug", "libnodes.so", "debug"]);
    bench.tool(
        "objcopy",
        &["--strip-all", "--add-gnu-debuglink=debug", "libnodes.so"],
    );
    assert_eq!(suggestion_cures(&bench, program), "libnodes.so");

    bench.plugin("libnodes.so", "inlined", &["-Dnoinline=unused"]);
    assert_eq!(suggestion_cures(&bench, program), "plugin_make");
}

#[test]
fn suggests_a_wrapper_if_all_the_nearest_callers_are_wrappers() {
    let bench = Bench::with("disguised", &["-Ddescend=deep_malloc", "-DDEPTH=40"]);
    let value = suggestion_cures(&bench, "./disguised plain 4");
    assert!(value.contains("deep_malloc"), "{value}");
}
