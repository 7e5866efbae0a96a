//! A report as a profile for Go's pprof: gzipped protocol buffers, with the field numbers of its
//! `profile.proto`. All names are in the file, so pprof needs no binaries.

use std::collections::BTreeMap;
use std::io::Write;

use anyhow::Result;
use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

use super::report::Report;
use crate::trace::{Frame, printable};

/// The values of a sample. pprof shows the last unless it is told otherwise.
const VALUES: [(&str, &str); 4] = [
    ("unreachable_objects", "count"),
    ("unreachable_space", "bytes"),
    ("growing_space", "bytes"),
    ("inuse_space", "bytes"),
];

#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(uint64, repeated, tag = "13")]
    comments: Vec<u64>,
}

#[derive(Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    name: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    values: Vec<u64>,
    #[prost(message, repeated, tag = "3")]
    labels: Vec<Label>,
}

#[derive(Message)]
struct Label {
    #[prost(uint64, tag = "1")]
    key: u64,
    #[prost(uint64, tag = "2")]
    text: u64,
}

#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "5")]
    file: u64,
    #[prost(bool, tag = "7")]
    has_functions: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping: u64,
    #[prost(uint64, tag = "3")]
    address: u64,
    /// Inlined functions first.
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function: u64,
    #[prost(uint64, tag = "2")]
    line: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
    #[prost(uint64, tag = "4")]
    file: u64,
}

/// Numbers each distinct key from one on.
struct Numbering<K>(BTreeMap<K, u64>);

impl<K: Ord> Numbering<K> {
    fn of(&mut self, key: K) -> u64 {
        let next = self.0.len() as u64 + 1;
        *self.0.entry(key).or_insert(next)
    }

    fn into_list(self) -> impl Iterator<Item = (u64, K)> {
        BTreeMap::from_iter(self.0.into_iter().map(|(key, id)| (id, key))).into_iter()
    }
}

pub fn encode(report: &Report) -> Result<Vec<u8>> {
    let mut strings = Numbering(BTreeMap::new());
    let mut string = |text: &str| {
        if text.is_empty() {
            0
        } else {
            strings.of(printable(text))
        }
    };
    let mut profile = Profile::default();
    for (name, unit) in VALUES {
        let (name, unit) = (string(name), string(unit));
        profile.sample_types.push(ValueType { name, unit });
    }
    profile.comments = vec![
        string(&report.command.join(" ")),
        string(&report.headline()),
    ];

    let lost = report
        .sites
        .iter()
        .zip(&report.details)
        .map(|(site, details)| {
            let (blocks, bytes) = (site.tally.blocks, site.tally.bytes);
            let kind = if !details.is_indirect() {
                "direct"
            } else {
                "indirect"
            };
            (&site.stack, [blocks, bytes, 0, bytes], kind, None)
        });
    let growing = report.growing.iter().map(|entry| {
        let uncounted = if entry.is_lost_at_exit {
            0
        } else {
            entry.bytes
        };
        (
            &entry.stack,
            [0, 0, entry.bytes, uncounted],
            entry.kind.into(),
            entry.held_by.as_deref(),
        )
    });
    let mut locations = Numbering(BTreeMap::new());
    let unknown = [Frame {
        function: Some("other stacks".into()),
        ..Frame::default()
    }];
    for (stack, values, kind, held_by) in lost.chain(growing) {
        let stack = if stack.is_empty() {
            &unknown
        } else {
            &stack[..]
        };
        let calls = stack.split_inclusive(|frame| !frame.inlined);
        let labels = [("kind", Some(kind)), ("held_by", held_by)].into_iter();
        let labels = labels.filter_map(|(key, text)| {
            Some(Label {
                text: string(text?),
                key: string(key),
            })
        });
        profile.samples.push(Sample {
            locations: calls.map(|frames| locations.of(frames)).collect(),
            values: values.into(),
            labels: labels.collect(),
        });
    }

    let (mut functions, mut mappings) = (Numbering(BTreeMap::new()), Numbering(BTreeMap::new()));
    // pprof takes the first mapping for the program's.
    mappings.of(string(report.command.first().map_or("", String::as_str)));
    for (id, frames) in locations.into_list() {
        let lines = frames.iter().map(|frame| Line {
            function: functions.of([
                string(&frame.name()),
                string(frame.file.as_deref().unwrap_or_default()),
            ]),
            line: frame.line.unwrap_or(0).into(),
        });
        profile.locations.push(Location {
            id,
            lines: lines.collect(),
            mapping: frames[0]
                .module
                .as_ref()
                .map_or(0, |path| mappings.of(string(path))),
            address: frames[0].address,
        });
    }
    let function = |(id, [name, file]): (u64, [u64; 2])| Function { id, name, file };
    profile.functions = functions.into_list().map(function).collect();
    let mapping = |(id, file)| Mapping {
        id,
        file,
        has_functions: true,
    };
    profile.mappings = mappings.into_list().map(mapping).collect();
    profile.strings.push(String::new());
    profile.strings.extend(strings.into_list().map(|it| it.1));

    let mut packed = GzEncoder::new(Vec::new(), Compression::default());
    packed.write_all(&profile.encode_to_vec())?;
    Ok(packed.finish()?)
}
