//! The four figures, for a running process.

use super::*;

#[track_caller]
fn assert_exact(program: &Program) -> Value {
    let report = program.report();
    program.assert_parts(&report, &PARTS);
    assert_eq!(report["is_estimate"], false, "{report:#}");
    report
}

#[test]
fn splits_the_resident_memory_of_a_program_with_threads() {
    let program = Program::scenario("mixed");
    let report = assert_exact(&program);
    assert_eq!(report["version"], 1);
    let total: u64 = PARTS.iter().map(|part| number(&report, part)).sum();
    assert_eq!(number(&report, "total_bytes"), total);
    let pages = program.of_threads("statm")[0]
        .split(' ')
        .nth(1)
        .unwrap()
        .parse::<u64>();
    assert!(
        total.abs_diff(pages.unwrap() * 4096) < total / 20,
        "{report:#}"
    );
}

#[test]
fn counts_thread_caches_as_free() {
    let report = assert_exact(&Program::scenario("caches"));
    assert!(number(&report, "unreachable_bytes") < 4096, "{report:#}");
}

#[test]
fn reads_every_heap_of_an_arena() {
    assert_exact(&Program::scenario("several_heaps"));
}

#[test]
fn counts_no_page_that_takes_no_memory() {
    assert_exact(&Program::scenario("untouched"));
}

#[test]
fn reads_a_main_arena_that_is_in_pieces() {
    assert_exact(&Program::scenario("blocked_break"));
    let report = assert_exact(&Program::scenario("shares_the_break"));
    assert_eq!(report["outside"][0]["kind"], "sbrk");
}

#[test]
fn follows_the_pointers_that_cgc_would() {
    let report = assert_exact(&Program::scenario("odd_pointers"));
    assert_says(&report["reachable"], "the kernel, in an epoll set");
    let report = assert_exact(&Program::scenario("in_a_register"));
    assert_says(&report["reachable"][0]["holder"], "in a register");
}

#[test]
fn sees_through_a_chain_of_old_words_in_padding() {
    let report = assert_exact(&Program::scenario("padding"));
    assert_says(&report["headline"], "leaked");
    assert_says(
        &report["notes"],
        "If they are real pointers, it is reachable",
    );
}

#[test]
fn counts_old_values_of_setenv_as_leaked() {
    let report = assert_exact(&Program::scenario("old_environment"));
    assert_says(&report["unreachable"][0]["holder"], "setenv");
}

#[test]
fn reads_a_heap_at_a_low_address() {
    let program = compile("parts.c", "fixed", &["-no-pie"]);
    assert_exact(&Program::asleep(Command::new(program).arg("mixed")));
}

#[test]
fn reads_on_behind_damage() {
    let program = Program::scenario("damaged");
    let report = program.report();
    program.assert_parts(&report, &PARTS);
    assert_eq!(report["is_estimate"], true);
    assert_says(&report["notes"], "damaged");
}

#[test]
fn estimates_a_busy_process_unless_it_may_stop_it() {
    let program = Program::spawn(&mut Command::new(compile("busy.c", "busy", &[])));
    for _ in 0..2 {
        let report = program.report();
        program.assert_parts(&report, &PARTS[..1]);
        assert!(
            number(&report, "reachable_bytes") > program.truth[1] / 2,
            "{report:#}"
        );
        assert_eq!(report["is_estimate"], true);
        assert_says(&report["notes"], "`--stop` gives the exact answer");
    }
    let report = json(&mut program.scan(&["--stop"]));
    program.assert_parts(&report, &PARTS[..1]);
    assert!(
        number(&report, "reachable_bytes") > program.truth[1] * 9 / 10,
        "{report:#}"
    );
    assert_eq!(report["is_estimate"], false, "{report:#}");
}

#[test]
fn keeps_up_with_heaps_that_grow() {
    let program = Program::spawn(Command::new(compile("busy.c", "growing", &[])).arg("grow"));
    let report = program.report();
    program.assert_parts(&report, &PARTS[..1]);
    assert!(number(&report, "reachable_bytes") > 8 * MIB, "{report:#}");
}

#[test]
fn scans_a_container_from_its_host() {
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["-rmpf", "--mount-proc", "--kill-child"]);
        command
    };
    if !has(
        unshare().arg("true").status().is_ok_and(|it| it.success()),
        "user namespaces",
    ) {
        return;
    }
    let script = "mkdir -p inside && mount -t tmpfs none inside && cp parts inside && exec inside/parts mixed";
    let folder = KNOWN.parent().unwrap();
    let mut program = Program::spawn(unshare().args(["sh", "-c", script]).current_dir(folder));
    program.id = program.of_threads("children")[0].trim().parse().unwrap();
    program.await_sleep();
    assert_says(assert_exact(&program), "global `sessions` in parts");
}
