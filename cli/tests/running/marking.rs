//! The commands, beside each way of marking.

use cgc_abi::panel::{Figure, Term, word};

use super::*;

#[test]
fn status_tells_how_the_last_collection_was_marked() {
    let service = Service::spawn(Service::command("pause").env("CGC_MARKING", "stopped"));
    succeeds(&mut service.cgc("collect"));
    let status = service.status();
    assert_eq!(status["marking"], "stopped");
    assert_eq!(status["marking_cause"], "CGC_MARKING says so");
    assert!(
        status["cycle_ms"].as_f64() > Some(0.0) && status["last_pause_ms"].as_f64() > Some(0.0)
    );
    for (line, words) in [
        (
            "status",
            "marking        stopped, since CGC_MARKING says so",
        ),
        (
            "status --children",
            "Marking stopped, since CGC_MARKING says so (in all)",
        ),
        (
            "status --prometheus",
            r#"cgc_marking_info{cause="CGC_MARKING says so""#,
        ),
        ("status --prometheus", "cgc_cycle_seconds{"),
    ] {
        let text = succeeds(&mut service.cgc(line));
        assert!(text.contains(words), "{text}");
    }

    // The panel of the first release ends before these terms.
    let (memory, panel) = service.panel();
    for at in word::TERMS.map(|index| panel + 8 * index as u64) {
        let mut term = [0; 8];
        memory.read_exact_at(&mut term, at).unwrap();
        if Term(u64::from_le_bytes(term)).is_part_of(Figure::LastCycle) {
            memory.write_all_at(&[0; 8], at).unwrap();
        }
    }
    assert!(service.status()["marking"].is_null() && service.status()["cycle_ms"].is_null());
    assert!(!succeeds(&mut service.cgc("status")).contains("last cycle"));
    service.ends_soundly();
}

#[test]
fn collect_and_disable_work_amid_cycles_beside_the_program() {
    for way in ["concurrent", "snapshot"] {
        let mut command = Service::command("leak worker");
        command.env("CGC_MARKING", way).env("CGC_STRESS", "64K");
        let service = Service::spawn(command.env("CGC_SPARE", "1M").stderr(Stdio::null()));
        for _ in 0..3 {
            let before = service.number("collections");
            succeeds(&mut service.cgc("collect"));
            assert!(service.number("collections") > before);

            succeeds(&mut service.cgc("disable"));
            let skip_more = || {
                let skipped = service.number("skipped_collections");
                eventually("it skips", || {
                    service.number("skipped_collections") > skipped + 1
                });
                service.number("reclaimed_bytes")
            };
            assert_eq!(skip_more(), skip_more());
            succeeds(&mut service.cgc("enable"));
        }
        // A snapshot's process is none of the service's.
        let lines = succeeds(&mut service.cgc("status --json --children"));
        assert!(!lines.contains("cgc-snapshot"), "{lines}");
        eventually("it is marked so, or says why not", || {
            let status = service.status();
            status["marking"] == way
                || status["marking_cause"] == cgc_abi::marking::cause::NO_TRACKING
        });
        service.ends_soundly();
    }
}
