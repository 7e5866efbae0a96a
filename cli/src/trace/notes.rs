//! What the ledger's notes say of the processes: which did not end well, and which escaped.

use std::collections::{BTreeMap, HashMap};

use cgc_abi::ledger::topic;

/// The notes, once those that a race has doubled are added up.
#[derive(Default)]
pub struct Notes(BTreeMap<Subject, i64>);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subject {
    pub topic: u64,
    /// The name of the program that it is about, or nothing.
    pub program: String,
    pub text: String,
}

/// A note as it is stored.
pub(super) struct Note {
    pub count: i64,
    pub topic: u64,
    pub about: usize,
    pub text: String,
}

impl Notes {
    /// `stored` is by record.
    pub(super) fn new(stored: &HashMap<usize, Note>) -> Self {
        let mut counts = BTreeMap::<_, i64>::new();
        for note in stored.values() {
            let program = match note.topic {
                topic::RUNNING => Some(note),
                _ => stored.get(&note.about),
            };
            let subject = Subject {
                topic: note.topic,
                program: program.map(|it| it.text.clone()).unwrap_or_default(),
                text: note.text.clone(),
            };
            let count = counts.entry(subject).or_default();
            *count = count.saturating_add(note.count);
        }
        Self(counts)
    }

    pub(super) fn absorb(&mut self, other: Self) {
        for (subject, count) in other.0 {
            let sum = self.0.entry(subject).or_default();
            *sum = sum.saturating_add(count);
        }
    }

    /// Also those that have been taken back.
    pub fn ever_on(&self, topic: u64) -> impl Iterator<Item = &Subject> {
        self.0.keys().filter(move |it| it.topic == topic)
    }

    /// Those with a count above zero.
    pub fn on(&self, topic: u64) -> impl Iterator<Item = (&Subject, u64)> {
        let notes = (self.0.iter()).filter(move |&(it, &count)| it.topic == topic && count > 0);
        notes.map(|(subject, &count)| (subject, count as u64))
    }

    pub fn total(&self, topic: u64) -> u64 {
        self.on(topic).map(|it| it.1).fold(0, u64::saturating_add)
    }

    /// The launches in which the library did not start, or did not find the ledger.
    pub fn escapes(&self) -> impl Iterator<Item = (&Subject, u64)> {
        let topics = [
            topic::LAUNCHED,
            topic::WITHOUT_LIBRARY,
            topic::WITHOUT_LEDGER,
            topic::WITHOUT_BOTH,
        ];
        topics.into_iter().flat_map(|topic| self.on(topic))
    }
}

impl Subject {
    /// A sentence on one of [`Notes::escapes`].
    pub fn describe_escape(&self) -> String {
        let how = match self.topic {
            topic::LAUNCHED => {
                "without the library: it is static, 32-bit or set-uid, cannot read the library\n\
                 or TMPDIR, had LD_PRELOAD replaced, or died as it started"
            }
            topic::WITHOUT_LEDGER => "untracked: CGC_TRACE was taken from its environment",
            _ => "without the library: LD_PRELOAD was taken from its environment",
        };
        format!("`{}` ran {how}.", self.text)
    }

    /// The file name in a path, or in the first word of a shell's command.
    pub fn launched_name(&self) -> &str {
        let path = self.text.split_whitespace().next().unwrap_or_default();
        path.rsplit('/').next().unwrap_or(path)
    }
}
