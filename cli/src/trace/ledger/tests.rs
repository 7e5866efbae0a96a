use super::*;

/// Version 1, spelled out in numbers: a module at word 4112, and a site at 4117 that calls it.
fn sample() -> Ledger {
    let ledger = Ledger::create(Mode::Exact, false).unwrap();
    let module = [0, 7, 1, 1, u64::from_le_bytes(*b"\x02\xab\xcd/a.so")];
    let site = [4112, 9, 2, 6, 3, 300, 1, 16, 4112 << 40 | 0x1234, 0x99];
    let records = (4112..).zip(module.into_iter().chain(site));
    for (index, value) in records.chain([(4, 15), (7, 2), (20, 4117)]) {
        ledger.words()[index].store(value, Relaxed);
    }
    ledger
}

#[test]
fn reads_version_1() {
    let findings = sample().read().unwrap();
    assert_eq!((findings.markings, findings.sites.len()), (2, 2));
    assert!(!findings.has_notes);
    let site = &findings.sites[1];
    assert_eq!(
        (site.lost.blocks, site.lost.bytes, site.hidden.bytes),
        (3, 300, 16)
    );
    let module = Module {
        path: "/a.so".into(),
        build_id: vec![0xab, 0xcd],
    };
    let inner = Place {
        module: Some(module.into()),
        address: 0x1234,
    };
    assert_eq!(
        site.stack,
        [
            inner,
            Place {
                module: None,
                address: 0x99
            }
        ]
    );
}

/// Adds a process at word 4127, a holder at 4136, and at 4143 a history of the site's blocks.
fn with_history() -> Ledger {
    let ledger = sample();
    let process = [0, 1, 4, 5, 77, 8, 17, 17, u64::from(b'a')];
    let holder = [0, 2, 6, 3, 1, 4112 << 40 | 0x40, 1 << 63 | 4117];
    let history = [
        0,
        3,
        5,
        69,
        4127,
        0,
        4117,
        4136,
        0,
        500,
        300,
        -100_i64 as u64,
    ];
    let records = (4127..).zip(process.into_iter().chain(holder).chain(history));
    for (index, value) in records.chain([(4, 104), (21, 4143)]) {
        ledger.words()[index].store(value, Relaxed);
    }
    ledger
}

#[test]
fn reads_histories() {
    let findings = with_history().read().unwrap();
    let process = &findings.processes[0];
    assert_eq!((process.id, &*process.name), (77, "a"));
    assert_eq!(process.histories[0].levels, [0, 500, 800, 700]);
    let link = &process.histories[0].holder.as_ref().unwrap().links[0];
    assert!(link.repeats && link.stack == findings.sites[1].stack);
}

#[test]
fn a_damaged_history_does_not_cost_the_leaks() {
    let ledger = with_history();
    for index in (4127..4143).chain(4147..4155) {
        for value in [0, 1, 4117, 4143, u64::MAX >> 1, u64::MAX] {
            let old = ledger.words()[index].swap(value, Relaxed);
            assert_eq!(ledger.read().unwrap().sites[1].lost.bytes, 300);
            ledger.words()[index].store(old, Relaxed);
        }
    }
}

#[test]
fn a_cycle_through_a_vast_record_is_an_error() {
    let ledger = with_history();
    for (index, value) in [(4, WORDS), (4143, 4143), (4146, WORDS / 2)] {
        ledger.words()[index].store(value as u64, Relaxed);
    }
    assert!(ledger.read().is_err());
}

#[test]
fn damage_is_an_error_and_never_a_crash_or_a_hang() {
    let cycle = (4112, 4117);
    for (index, value) in [
        (0, 0),
        (20, u64::MAX),
        (4120, u64::MAX),
        (4125, 4117 << 40),
        cycle,
    ] {
        let ledger = sample();
        ledger.words()[index].store(value, Relaxed);
        assert!(ledger.read().is_err(), "word {index}");
    }
}
