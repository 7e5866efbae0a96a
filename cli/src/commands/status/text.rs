//! The status for people: all of one process, or a table of many.

use std::collections::BTreeMap;

use crate::attach::{Figure, Member, Status, Survey, resident_bytes};
use crate::marking::{LONG_PAUSE, Marking};
use crate::table::Table;
use crate::trace::{counted, printable};
use crate::units;

/// How many processes a sentence names.
const MOST_IDS: usize = 8;

fn settings(status: &Status) -> String {
    let flag = |(name, value): (&str, String)| format!("CGC_{}={value}", name.to_uppercase());
    printable(&Vec::from_iter(status.given_settings().map(flag)).join(" "))
}

fn time(nanoseconds: u64) -> String {
    units::duration(nanoseconds as f64 / 1e9)
}

/// For a last pause that was long.
fn remedy(status: &Status) -> Option<&'static str> {
    let is_long = status.get(Figure::LastPause) as f64 / 1e9 >= LONG_PAUSE;
    status.marking.as_ref().filter(|_| is_long)?.remedy()
}

pub fn summary(member: &Member, status: &Status) -> String {
    let bytes = |figure| units::bytes(status.get(figure));
    let time = |figure| time(status.get(figure));
    let [collections, skipped] =
        [Figure::Collections, Figure::SkippedCollections].map(|it| status.get(it));
    let at_last_collection = |figure| match (collections, status.get(Figure::Live)) {
        (0, 0) => "not known before a collection".into(),
        _ => format!("{} at the last collection", bytes(figure)),
    };
    let marking = status.marking.as_ref();
    let last_cycle = marking.map(|_| {
        let [length, pause] = [Figure::LastCycle, Figure::LastPause].map(time);
        format!("{length}, with a longest pause of {pause}")
    });
    let is_spilling = status.get(Figure::Spilled) > 0;
    #[rustfmt::skip]
    let rows = [
        ("settings", settings(status)),
        ("resident", units::bytes(status.resident_bytes)),
        ("heap", format!("{} now, {} at its peak", bytes(Figure::Heap), bytes(Figure::PeakHeap))),
        ("live", at_last_collection(Figure::Live)),
        ("spared", at_last_collection(Figure::Spared)),
        ("spilled", if is_spilling { bytes(Figure::Spilled) } else { String::new() }),
        ("reclaimed", bytes(Figure::Reclaimed)),
        ("collections", format!("{collections} ({skipped} more skipped)")),
        ("pauses", format!("{} in all, {} at most", time(Figure::TotalPause), time(Figure::MaxPause))),
        ("last cycle", last_cycle.unwrap_or_default()),
        ("marking", marking.map(Marking::to_string).unwrap_or_default()),
        ("invalid frees", status.get(Figure::InvalidFrees).to_string()),
    ];
    let mut text = format!("{member}\n");
    for (name, value) in rows.iter().filter(|row| !row.1.is_empty()) {
        text += &format!("  {name:<15}{value}\n");
    }
    if let Some(remedy) = remedy(status) {
        text += &format!("{remedy}\n");
    }
    if let Some(cause) = &status.cause {
        text += &format!("Nothing is reclaimed while {cause}.\n");
    }
    if status.sampling {
        text += "cgc leaks is sampling it.\n";
    }
    text
}

pub fn table(survey: &Survey<Status>) -> String {
    #[rustfmt::skip]
    let mut table = Table::new([
        "PID", "RESIDENT", "HEAP", "LIVE", "SPARED", "RECLAIMED", "COLLECTIONS", "MAX PAUSE", "CYCLE",
    ]);
    let all = Vec::from_iter(survey.answers.iter().map(|it| &it.1));
    let mut resident: u64 = all.iter().map(|it| it.resident_bytes).sum();
    for (member, status) in &survey.answers {
        let start = [member.id.to_string(), units::bytes(status.resident_bytes)];
        table.add(start.into_iter().chain(figures(&[status])), &member.name);
    }
    for member in &survey.plain {
        let bytes = resident_bytes(format!("/proc/{}", member.id).as_ref()).unwrap_or(0);
        resident += bytes;
        let name = format!("{}, without the library", member.name);
        table.add([member.id.to_string(), units::bytes(bytes)], &name);
    }
    let start = ["total".into(), units::bytes(resident)];
    let count = counted((all.len() + survey.plain.len()) as u64, "process");
    table.add(start.into_iter().chain(figures(&all)), &count);
    table.text() + &remarks(&survey.answers)
}

fn sum(all: &[&Status], figure: Figure) -> u64 {
    (all.iter().map(|it| it.get(figure))).fold(0, u64::saturating_add)
}

fn figures(all: &[&Status]) -> [String; 7] {
    let bytes = |figure| units::bytes(sum(all, figure));
    let collections = sum(all, Figure::Collections);
    let once_known = |text| match (collections, sum(all, Figure::Live)) {
        (0, 0) => "-".into(),
        _ => text,
    };
    let longest = |figure| time(all.iter().map(|it| it.get(figure)).max().unwrap_or(0));
    [
        bytes(Figure::Heap),
        once_known(bytes(Figure::Live)),
        once_known(bytes(Figure::Spared)),
        bytes(Figure::Reclaimed),
        collections.to_string(),
        once_known(longest(Figure::MaxPause)),
        match all.iter().any(|it| it.marking.is_some()) {
            true => longest(Figure::LastCycle),
            false => "-".into(),
        },
    ]
}

/// What has no column, each with the processes that it is true of.
fn remarks(answers: &[(Member, Status)]) -> String {
    let mut remarks = BTreeMap::<_, Vec<&(Member, Status)>>::new();
    for answer @ (_, status) in answers {
        let unless_zero = |figure, words: &str| (status.get(figure) > 0).then(|| words.to_owned());
        let cause = status.cause.as_ref();
        #[rustfmt::skip]
        let all = [
            (None, Some(format!("Settings {}", settings(status)))),
            (None, status.marking.as_ref().map(|it| format!("Marking {it}"))),
            (Some(Figure::Spilled), unless_zero(Figure::Spilled, "Spilled")),
            (Some(Figure::SkippedCollections), unless_zero(Figure::SkippedCollections, "Skipped collections")),
            (Some(Figure::InvalidFrees), unless_zero(Figure::InvalidFrees, "Invalid frees")),
            (None, status.sampling.then(|| "cgc leaks is sampling".into())),
            (None, cause.map(|cause| format!("Nothing is reclaimed while {cause}"))),
        ];
        for (order, (figure, words)) in all.into_iter().enumerate() {
            if let Some(words) = words {
                remarks
                    .entry((order, words, figure))
                    .or_default()
                    .push(answer);
            }
        }
    }
    let mut text = String::new();
    for ((_, words, figure), meant) in remarks {
        let statuses = Vec::from_iter(meant.iter().map(|it| &it.1));
        let amount = match figure {
            Some(figure @ Figure::Spilled) => format!(": {}", units::bytes(sum(&statuses, figure))),
            Some(figure) => format!(": {}", sum(&statuses, figure)),
            None => String::new(),
        };
        let ids = Vec::from_iter(meant.iter().take(MOST_IDS).map(|it| it.0.id.to_string()));
        let who = match meant.len() - ids.len() {
            _ if meant.len() == answers.len() => "all".into(),
            0 => ids.join(", "),
            more => format!("{} and {more} more", ids.join(", ")),
        };
        text += &format!("{words}{amount} (in {who})\n");
    }
    text
}
