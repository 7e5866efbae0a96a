use crate::{Bench, Ran, STRIPPED};

/// Checks a program that hides pointers, and returns the setting that the report gives.
#[track_caller]
fn advice(bench: &Bench, program: &str) -> (String, Ran) {
    let ran = bench
        .cgc(&format!("check -- {program}"))
        .ends(1)
        .says("hides pointers");
    assert_eq!(ran.stdout, "intact\n");
    let value = ran
        .stderr
        .lines()
        .find_map(|line| line.trim().strip_prefix("CGC_KEEP="));
    let value = value.expect("a setting").to_owned();
    bench
        .cgc(&format!("check --keep {value} -- {program}"))
        .ends(0);
    (value, ran)
}

#[test]
fn names_the_site_of_an_xor_list_and_a_setting_that_cures_it() {
    let bench = Bench::with("xor_list", &[]);
    let program = "./xor_list 2000 16";
    assert_ne!(bench.stress("", program).code, Some(0));
    let (keep, ran) = advice(&bench, program);
    ran.says("by append (").says("xor_list.c:");
    assert_eq!(keep, "append");
    bench.is_cured_by(&keep, program);
}

#[test]
fn finds_a_short_list_that_is_freed_at_once() {
    advice(&Bench::with("xor_list", &["-O0"]), "./xor_list 8 0");
}

#[test]
fn a_reallocation_counts_as_a_free_does() {
    let bench = Bench::with("disguised", &[]);
    let (keep, ran) = advice(&bench, "./disguised plain 1");
    ran.says("freed or reallocated");
    assert!(keep.starts_with("descend"), "{keep}");
}

#[test]
fn names_the_module_where_there_is_no_symbol() {
    let bench = Bench::with("xor_list", STRIPPED);
    assert_eq!(advice(&bench, "./xor_list 500 1").0, "xor_list");

    bench.plugin("libnodes.so.2", "inner", STRIPPED);
    let program = "./xor_list 500 16 ./libnodes.so.2";
    assert_eq!(advice(&bench, program).0, "libnodes.so");
    bench.is_cured_by("libnodes.so", program);
}

#[test]
fn looks_into_child_processes() {
    let bench = Bench::with("xor_list", &[]);
    let mut command = bench.command("check -- sh -c");
    Ran::from(command.arg("./xor_list 500 0; true").output().unwrap()).ends(1);
}

#[test]
fn passes_a_program_that_only_leaks_and_says_what_is_unproven() {
    let bench = Bench::with("leaks", &[]);
    let ran = bench
        .cgc("check -- ./leaks plain")
        .ends(0)
        .says("cannot prove");
    assert_eq!(
        ran.says("203,064 bytes in 304 blocks would have been reclaimed")
            .stdout,
        "done\n"
    );
    bench.cgc("check -- ./leaks everywhere").ends(0);
    bench
        .cgc("check -- ./leaks")
        .ends(0)
        .says("Nothing would have been reclaimed");
    bench
        .cgc("check -- ./leaks end exit")
        .ends(0)
        .says("exit status: 3");
}

#[test]
fn a_handler_that_allocates_and_exits_does_not_hang() {
    let bench = Bench::with("leaks", &[]);
    for _ in 0..10 {
        let line = "check --stats gc.jsonl -- timeout 60 ./leaks end handler";
        bench.cgc(line).ends(0).says("exit status: 14");
    }
}

#[test]
fn refuses_what_it_cannot_check() {
    let bench = Bench::empty();
    bench.cgc("check -- ./missing").ends(127);
    bench
        .cgc("check --collector none -- true")
        .ends(2)
        .says("never marks");
}
