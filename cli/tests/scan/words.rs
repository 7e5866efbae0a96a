//! What a report says, and what it keeps to itself.

use super::*;

#[test]
fn names_holders_and_heads_and_ends_with_the_next_step() {
    let text = succeeds(&mut Program::scenario("mixed").scan(&["--top", "9"]));
    for words in [
        "held by global `sessions` in parts",
        "held by thread-local `history` in parts",
        "held by mapped memory outside the heap",
        "held by a local variable on a thread's stack",
        "blocks of 57 to 72 bytes, linked to each other and pointing to blocks of 185 to 200 bytes",
        "through a chain of blocks of 57 to 72 bytes",
        "under 16 heads: blocks of 41 to 56 bytes",
        "under 4 heads: blocks of 121 to 136 bytes, in circles",
        "the stacks of 4 threads",
    ] {
        assert_says(&text, words);
    }
    assert_says(text.split_once("\nNext step: ").unwrap().1, "cgc check");
}

#[test]
fn says_that_a_stale_word_may_hold_a_chain() {
    let report = Program::scenario("stale_word").report();
    assert_eq!(report["verdict"], "reachable");
    assert_eq!(report["reachable"][0]["may_be_stale"], true);
    assert_says(&report["notes"], "stale word");
    assert_says(&report["headline"], "stale words may hide a leak");
    assert_eq!(report["would_reclaim"], Value::Null);
}

#[test]
fn does_not_reassure_where_a_global_holds_a_winding_chain() {
    let report = Program::scenario("winding").report();
    assert_says(&report["headline"], "stale words may hide a leak");
    assert_says(&report["next_steps"], "lost or held");
    assert_eq!(report["would_reclaim"], Value::Null);
    assert_eq!(report["reachable"][0]["may_be_stale"], true);
}

#[test]
fn tells_of_threads_that_were_never_joined() {
    let report = Program::scenario("unjoined").report();
    assert_eq!(report["outside"][0]["kind"], "ended_stacks");
    assert_eq!(report["outside"][0]["count"], 1500);
    assert_says(&report["next_steps"], "Join or detach");
}

#[test]
fn shows_contents_only_on_request_and_only_as_text() {
    let (program, page) = (
        Program::scenario("secret"),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let outputs = |flags: &[&str]| {
        let text = succeeds(program.scan(flags).arg("--html").arg(page.path()));
        let object = json(&mut program.scan(flags)).to_string();
        [text, object, fs::read_to_string(page.path()).unwrap()]
    };
    assert!(outputs(&[]).iter().all(|it| !it.contains("hunter2")));
    let shown = outputs(&["--samples"]);
    assert!(
        shown
            .iter()
            .all(|it| it.contains("hunter2") && !it.contains('\x1b')),
        "{shown:?}"
    );
    assert!(
        !shown[2].contains("<b>") && !shown[2].contains("<i>"),
        "{}",
        shown[2]
    );
}

#[test]
fn splits_another_allocators_memory_by_mapping() {
    let allocator = compile(
        "own_malloc.c",
        "libown.so",
        &["-shared", "-fPIC", "-fno-builtin"],
    );
    let program = Program::asleep(
        Command::new(&*KNOWN)
            .arg("stale_word")
            .env("LD_PRELOAD", allocator),
    );
    let report = program.report();
    assert_eq!(report["verdict"], "unknown");
    assert_says(&report["reason"], "its malloc is in libown.so");
    assert_eq!(report["outside"][0]["kind"], "anonymous");
    assert!(number(&report["outside"][0], "bytes") >= program.truth[1]);
}

#[test]
fn points_to_the_command_that_fits() {
    let library = cgc_tests::library().unwrap();
    let program = Program::spawn(
        Command::new(&*KNOWN)
            .arg("secret")
            .env("LD_PRELOAD", library),
    );
    assert_fails(
        &mut program.scan(&[]),
        &format!("cgc status {}", program.id),
    );

    let program = Program::scenario("secret");
    let (mut leaks, id) = (
        Command::new(env!("CARGO_BIN_EXE_cgc")),
        program.id.to_string(),
    );
    assert_fails(
        leaks.args(["leaks", "--pid", &id]),
        &format!("cgc scan {id}"),
    );
    assert_fails(&mut scan(&["2147483647"]), "there is no process");
}

#[test]
#[ignore = "needs a static glibc"]
fn promises_nothing_to_a_static_program() {
    let program = compile("parts.c", "static", &["-static"]);
    let program = Program::asleep(Command::new(program).arg("mixed"));
    let report = program.report();
    program.assert_parts(&report, &PARTS);
    assert_says(&report["headline"], "cannot be preloaded");
}

#[test]
#[ignore = "needs a C++ compiler and gdb"]
fn names_cpp_types_by_their_symbols_or_their_type_information() {
    for (name, flag) in [("objects", "-fno-rtti"), ("stripped", "-s")] {
        let program = Program::asleep(&mut Command::new(compile("objects.cc", name, &[flag])));
        for report in [program.report(), cores::by_gdb(&program).report()] {
            assert_eq!(
                report["unreachable"][0]["groups"][0]["type"],
                "shop::Order<int>"
            );
            assert_eq!(report["reachable"][0]["groups"][0]["type"], "shop::Session");
        }
    }
}
