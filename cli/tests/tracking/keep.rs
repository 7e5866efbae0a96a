use cgc_tests::COLLECTORS;

use crate::{Bench, STRIPPED};

#[test]
fn keeps_what_a_named_function_allocates_and_what_that_points_to() {
    let bench = Bench::with("disguised", &[]);
    for (keep, how) in [
        ("descend", "plain"),
        (" nothing_here , FROM_AFAR ", "plain"),
        ("by_tail_call", "tail"),
        ("from_afar", "moved"),
        ("resize", "moved"),
        ("resize", "grown"),
    ] {
        bench.is_cured_by(keep, &format!("./disguised {how} 16"));
    }
}

#[test]
fn keeps_nothing_else() {
    let bench = Bench::with("disguised", &[]);
    for keep in ["", "desc", "descendant", "by_tail_call", "libm.so.6"] {
        let ran = bench.stress(keep, "./disguised plain 16");
        assert!(
            ran.code != Some(0) && ran.stdout.is_empty(),
            "{keep}: {ran:?}"
        );
    }
}

#[test]
fn matches_a_loaded_library_by_any_of_its_names_or_functions() {
    let bench = Bench::with("xor_list", STRIPPED);
    bench.plugin("libnodes.so.2", "inner", &[]);
    for keep in [
        "libnodes",
        "libnodes.so",
        "/opt/libnodes.so.2",
        "libnodes.so.2.0.1",
        "plugin_make",
        "inner",
    ] {
        bench.is_cured_by(keep, "./xor_list 500 16 ./libnodes.so.2");
    }
}

#[test]
fn a_kept_block_can_still_be_freed() {
    let bench = Bench::with("leaks", &[]);
    for mode in ["honor", "ignore"] {
        let line = format!("run --keep churn --free {mode} --max-heap 16M -- ./leaks churn");
        bench.cgc(&line).ends(0);
    }
}

#[test]
fn works_under_each_collector() {
    let bench = Bench::with("xor_list", &["-no-pie"]);
    for collector in COLLECTORS {
        let line =
            format!("run --collector {collector} --keep append --stress 1M -- ./xor_list 500 8");
        assert_eq!(bench.cgc(&line).ends(0).stdout, "intact\n");
    }
}
