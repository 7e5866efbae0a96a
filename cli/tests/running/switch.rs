//! `cgc disable` and `cgc enable`.

use super::*;

#[test]
fn nothing_is_reclaimed_until_it_is_enabled_again() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("gc.jsonl");
    let mut command = Service::command("leak worker");
    command.env("CGC_STRESS", "64K").env("CGC_SPARE", "1M");
    let service = Service::spawn(command.env("CGC_STATS", &log).stderr(Stdio::null()));
    // It need not run for this.
    service.signal(Signal::SIGSTOP);
    assert!(succeeds(&mut service.cgc("disable")).contains("collection is off"));
    service.signal(Signal::SIGCONT);
    let skip_more = || {
        let skipped = service.number("skipped_collections");
        eventually("it skips", || {
            service.number("skipped_collections") > skipped + 3
        });
        service.number("collections")
    };
    let collections = skip_more();
    assert_eq!(skip_more(), collections);
    assert_eq!(service.status()["disabled"], true);
    assert!(fs::read_to_string(&log).unwrap().contains("by cgc disable"));
    is_refused(&mut service.cgc("collect"), "run cgc enable first");

    let reclaimed = service.number("reclaimed_bytes");
    assert!(succeeds(&mut service.cgc("enable")).contains("collection is on"));
    assert!(service.status()["cause"].is_null());
    eventually("it reclaims", || {
        service.number("reclaimed_bytes") > reclaimed
    });
    service.ends_soundly();
}

#[test]
fn enabling_does_not_undo_the_program_s_own_pause() {
    let service = Service::start("pause paused");
    succeeds(&mut service.cgc("disable"));
    assert!(succeeds(&mut service.cgc("enable")).contains("cgc_pause"));
    is_refused(&mut service.cgc("collect"), "cgc_pause");
    service.ends_soundly();
}

/// The panel of the first release is this one's, without the switch's term.
#[test]
fn an_older_library_says_that_it_has_no_switch_and_answers_the_rest() {
    use cgc_abi::panel::{Figure, Term, word};
    let service = Service::start("pause");
    let (memory, panel) = service.panel();
    for at in word::TERMS.map(|index| panel + 8 * index as u64) {
        let mut term = [0; 8];
        memory.read_exact_at(&mut term, at).unwrap();
        if Term(u64::from_le_bytes(term)).is_part_of(Figure::Disabled) {
            memory.write_all_at(&[0; 8], at).unwrap();
        }
    }
    for line in ["disable", "enable"] {
        is_refused(&mut service.cgc(line), "cannot be turned off or on");
    }
    succeeds(&mut service.cgc("collect"));
    assert!(service.number("rss_bytes") > 0 && service.number("reclaimed_bytes") > 40 * MIB);
    service.ends_soundly();
}
