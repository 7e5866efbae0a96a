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
    assert_eq!(read(b"CGC_GROWTH=50%").0.growth_percent, Some(50));
}

#[test]
fn a_bad_value_is_named_and_the_default_stays() {
    for entry in [
        "CGC_MAX_HEAP=on",
        "CGC_MAX_HEAP=1",
        "CGC_MAX_HEAP=-1",
        "CGC_MAX_HEAP=1.5",
        "CGC_MAX_HEAP=12X",
        "CGC_MAX_HEAP=M",
        "CGC_STRESS=99999999999T",
        "CGC_GROWTH=0",
        "CGC_SPARE=lots",
        "CGC_FREE=off",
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
}

#[test]
fn a_bad_value_falls_to_the_safe_side_whatever_follows_it() {
    for entry in ["CGC_COLLECTOR=of", "CGC_COLLECTOR='off'", "CGC_KEEP=on"] {
        let environment = [entry, "CGC_COLLECTOR=mark-sweep"].map(str::as_bytes);
        let mut said = String::new();
        let settings = parse::settings(environment.into_iter(), |line| said += &line.to_string());
        assert_eq!(settings.collector, Collector::None, "{entry}");
        assert!(said.contains("nothing is reclaimed"), "{said}");
    }
    assert_eq!(read(b"CGC_MARKERS=65").0.markers, Some(1));
}

/// Asserts that `CGC_name=value` is understood, and changes the defaults as `change` does.
#[track_caller]
fn means(name: &str, value: &str, change: fn(&mut Settings)) {
    let mut expected = Settings::DEFAULT;
    change(&mut expected);
    let entry = format!("CGC_{name}={value}");
    assert_eq!(read(entry.as_bytes()), (expected, Vec::new()), "{entry}");
}

#[test]
fn off_and_on_in_their_usual_spellings() {
    for off in ["off", " OFF ", "No", "false", "0", "none", "disabled"] {
        means("COLLECTOR", off, |it| it.collector = Collector::None);
        means("SPARE", off, |it| it.spare = Some(0));
        means("MARKERS", off, |it| it.markers = Some(1));
        for name in ["MAX_HEAP", "STRESS", "STATS", "KEEP", "TRACE"] {
            means(name, off, |_| {});
        }
    }
    for on in ["on", "YES", "True", "enabled", "1"] {
        means("COLLECTOR", on, |_| {});
        means("SPARE", on, |_| {});
        means("STATS", on, |it| it.stats = Stats::Summary);
    }
    means("MAX_HEAP", "unlimited", |_| {});
    means("MAX_HEAP", "0M", |_| {});
    means("STRESS", "on", |it| it.stress = Some(1 << 20));
    means("STRESS", "1", |it| it.stress = Some(1));
    means("MARKERS", "on", |_| {});
    means("MARKERS", "1", |it| it.markers = Some(1));
    means("STATS", "./off", |it| it.stats = Stats::File(b"./off"));
    means("KEEP", "yes,", |it| it.keep = Some(b"yes,"));
}

#[test]
fn an_unknown_name_gets_the_nearest_one_or_none() {
    for (typed, meant) in [
        ("GROWHT", "GROWTH"),
        ("COLECTOR", "COLLECTOR"),
        ("collector", "COLLECTOR"),
        ("MAXHEAP", "MAX_HEAP"),
        ("HEAP_LIMIT", "MAX_HEAP"),
        ("STAT", "STATS"),
        ("STATISTICS_FILE", "STATS"),
        ("KEPP", "KEEP"),
    ] {
        let entry = format!("CGC_{typed}=1");
        let (settings, said) = read(entry.as_bytes());
        assert_eq!(settings, Settings::DEFAULT);
        assert!(said[0].ends_with(&format!("mean CGC_{meant}?")), "{said:?}");
    }
    assert_eq!(read(b"CGC_SERVICE_HOST=1").1[0].matches("CGC_").count(), 1);
}

#[test]
fn any_bytes_give_at_most_one_line() {
    let name = "CGC_(COLLECTOR|FREE|GROWTH|MAX_HEAP|STRESS|MARKERS|[A-Z\n]{0,5})=?[0-9.]{0,45}";
    check(
        (name, prop::collection::vec(any::<u8>(), 0..300)),
        |(name, value)| {
            let entry = [name.as_bytes(), &value].concat();
            let (settings, complaints) = read(&entry);
            let harmless = Settings {
                collector: settings.collector,
                markers: settings.markers,
                ..Settings::DEFAULT
            };
            assert!(complaints.is_empty() || settings == harmless);
            assert!(complaints.len() <= 1 && !complaints.concat().contains('\n'));
        },
    );
}
