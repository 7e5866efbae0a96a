use super::*;
use crate::testing::check;
use proptest::prelude::*;
use std::format;
use std::string::{String, ToString};
use std::vec::Vec;

fn read(entry: &[u8]) -> (Settings<'_>, Vec<String>) {
    let mut complaints = Vec::new();
    let environment = [b"PATH=/bin".as_slice(), entry].into_iter();
    (
        parse::settings(environment, |line| complaints.push(line.to_string())),
        complaints,
    )
}

#[test]
fn sizes_in_every_spelling() {
    check(
        (
            1..1_000_000_usize,
            0..5_usize,
            "[ \t]{0,2}",
            "(|[bB]|[iI][bB])",
            any::<bool>(),
        ),
        |(amount, power, space, tail, lower)| {
            let unit = if power == 0 {
                String::new()
            } else {
                format!("{}{tail}", &"KMGT"[power - 1..power])
            };
            let unit = if lower { unit.to_lowercase() } else { unit };
            let entry = format!("CGC_MAX_HEAP={space}{amount}{space}{unit}{space}");
            let (settings, complaints) = read(entry.as_bytes());
            assert_eq!(
                (settings.max_heap, complaints.len()),
                (Some(amount << (10 * power)), 0)
            );
        },
    );
    assert_eq!(read(b"CGC_STRESS=1.5k").0.stress, Some(1536));
}

#[test]
fn words_ignore_case_but_paths_keep_it() {
    assert_eq!(
        read(b"CGC_COLLECTOR= Mark-SWEEP\n").0.collector,
        Collector::MarkSweep
    );
    assert_eq!(read(b"CGC_STATS=StdErr").0.stats, Stats::Summary);
    assert_eq!(
        read(b"CGC_STATS= /Logs/a=b ").0.stats,
        Stats::File(b"/Logs/a=b")
    );
    assert_eq!(read(b"CGC_GROWTH=50%").0.growth_percent, 50);
}

#[test]
fn a_bad_value_is_named_and_the_default_stays() {
    for entry in [
        "CGC_MAX_HEAP=0",
        "CGC_MAX_HEAP=-1",
        "CGC_MAX_HEAP=1.5",
        "CGC_MAX_HEAP=12X",
        "CGC_MAX_HEAP=M",
        "CGC_STRESS=99999999999T",
        "CGC_GROWTH=0",
        "CGC_MARKERS=65",
        "CGC_FREE=maybe",
        "CGC_POINTERS=all",
    ] {
        let (settings, complaints) = read(entry.as_bytes());
        assert_eq!(settings, Settings::DEFAULT);
        assert!(
            matches!(&complaints[..], [line] if line.contains(entry)),
            "{complaints:?}"
        );
    }
    assert!(read(b"CGC_GROWHT=1").1[0].contains("CGC_GROWTH"));
}

#[test]
fn any_bytes_give_at_most_one_line() {
    let name = "CGC_(COLLECTOR|FREE|GROWTH|MAX_HEAP|STRESS|MARKERS|[A-Z\n]{0,5})=?[0-9.]{0,45}";
    check(
        (name, prop::collection::vec(any::<u8>(), 0..300)),
        |(name, value)| {
            let entry = [name.as_bytes(), &value].concat();
            let (settings, complaints) = read(&entry);
            assert!(complaints.is_empty() || settings == Settings::DEFAULT);
            assert!(complaints.len() <= 1 && !complaints.concat().contains('\n'));
        },
    );
}
