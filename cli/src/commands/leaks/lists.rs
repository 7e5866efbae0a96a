//! The lists of a report, in the same words for the terminal and the page.

use super::baseline::Change;
use super::details::Details;
use super::growth::Kind;
use super::report::{Growing, Report};
use crate::trace::{Frame, Site, Tally, counted, printable, title};
use crate::units;

/// Of the sites that hold a leak or that it holds, so many are named.
const MOST_RELATIVES: usize = 3;

pub struct List<'a> {
    pub heading: &'static str,
    pub entries: Vec<Entry<'a>>,
}

pub struct Entry<'a> {
    pub bytes: u64,
    pub caption: String,
    /// What holds it.
    pub remark: Option<String>,
    /// As in "allocated at".
    pub verb: &'static str,
    pub stack: &'a [Frame],
}

impl Report {
    /// Whichever is larger comes first, the growth or the leaks.
    pub fn lists(&self) -> Vec<List<'_>> {
        let list = |heading, sites: Vec<_>| List {
            heading,
            entries: Vec::from_iter(sites.into_iter().map(|(site, it)| self.leak(site, it))),
        };
        let [direct, indirect] = self.direct_and_indirect();
        let mut lists = vec![
            list("Direct leaks, which no other lost block points to", direct),
            list(
                "Indirect leaks, which go when those that point to them are freed",
                indirect,
            ),
        ];
        let is_mostly_growth = self.growing_bytes(|_| true) > self.balance.unreachable_bytes;
        lists.insert(if is_mostly_growth { 0 } else { 2 }, self.growth());
        lists
    }

    pub fn growth(&self) -> List<'_> {
        List {
            heading: match self.trust.has_judged() {
                true => "Growth that cgc cannot reclaim",
                false => "Growth",
            },
            entries: self
                .growing
                .iter()
                .map(|it| self.growing_entry(it))
                .collect(),
        }
    }

    /// How the leaks differ from the baseline's.
    pub fn changes(&self) -> Vec<List<'_>> {
        let Some(comparison) = &self.comparison else {
            return Vec::new();
        };
        let before = |it: &Change| it.before.describe(comparison.was_estimate);
        let lists = [
            ("New since the baseline", &comparison.new),
            ("Grown since the baseline", &comparison.grown),
            ("Gone since the baseline", &comparison.gone),
        ];
        let lists = lists.into_iter().map(|(heading, changes)| List {
            heading,
            entries: Vec::from_iter(changes.iter().map(|change| Entry {
                bytes: change.now.bytes.abs_diff(change.before.bytes),
                caption: titled(
                    &change.title,
                    match (change.before.blocks, change.now.blocks) {
                        (0, _) => self.amount(change.now),
                        (_, 0) => format!("was {}", before(change)),
                        _ => format!("{}, up from {}", self.amount(change.now), before(change)),
                    },
                ),
                remark: None,
                verb: "allocated",
                stack: &change.stack,
            })),
        });
        lists.collect()
    }

    /// For each rule: where it stands, the rule, and what it matched.
    pub fn suppression_rows(&self) -> Vec<[String; 3]> {
        let rows = self.suppressions.iter().map(|rule| {
            let sites = counted(rule.sites, "site");
            [
                printable(&format!("{}:{}", rule.file, rule.line)),
                printable(&format!("leak:{}", rule.pattern)),
                match rule.sites {
                    0 => "matched nothing".into(),
                    _ => format!("matched {} from {sites}", self.amount(rule.tally)),
                },
            ]
        });
        rows.collect()
    }

    /// Rounded if it is an estimate.
    pub fn amount(&self, tally: Tally) -> String {
        tally.describe(self.findings.is_estimate)
    }

    fn size(&self, bytes: u64) -> String {
        match self.findings.is_estimate {
            true => units::bytes_roughly(bytes),
            false => counted(bytes, "byte"),
        }
    }

    fn leak<'a>(&self, site: &'a Site, details: &Details) -> Entry<'a> {
        let mut caption = self.amount(site.tally);
        if details.direct_bytes > 0 && details.indirect_bytes > 0 {
            caption += &format!(" ({} directly)", self.size(details.direct_bytes));
        }
        if details.held_bytes > 0 {
            let whole = self.size(site.tally.bytes.saturating_add(details.held_bytes));
            caption += &format!(", and {whole} with all that they hold");
        }
        if details.lost_at_exit {
            caption += ", lost as the program ended";
        }
        let mut heads = Vec::new();
        for share in &details.held_by {
            let name = quoted(&self.details[share.site].title);
            if heads.len() < MOST_RELATIVES && !heads.contains(&name) {
                heads.push(name);
            }
        }
        Entry {
            bytes: site.tally.bytes,
            caption: titled(&details.title, caption),
            remark: (!heads.is_empty())
                .then(|| format!("held by the leaks of {}", heads.join(", "))),
            verb: "allocated",
            stack: &site.stack,
        }
    }

    fn growing_entry<'a>(&self, entry: &'a Growing) -> Entry<'a> {
        let rate = match entry.bytes_per_second {
            ..10_240 => format!(
                "{} an hour",
                units::bytes_roughly(entry.bytes_per_second * 3600)
            ),
            rate => format!("{} a second", units::bytes_roughly(rate)),
        };
        let what = match entry.kind {
            Kind::Heap if !self.trust.has_judged() => "in blocks that are not freed",
            kind => kind.words(),
        };
        let caption = format!("{} {what}, growing by {rate}", units::bytes(entry.bytes));
        Entry {
            bytes: entry.bytes,
            caption: titled(&title(&entry.stack), caption),
            remark: Some(match &entry.held_by {
                Some(holder) => format!("held by {holder}"),
                None => "no marking found what holds it".into(),
            }),
            verb: match entry.kind {
                Kind::Heap => "allocated",
                Kind::Mmap | Kind::SharedMmap | Kind::Sbrk => "mapped",
                Kind::UnjoinedThreads | Kind::RunningThreads => "created",
            },
            stack: &entry.stack,
        }
    }
}

fn quoted(title: &Option<String>) -> String {
    (title.as_ref()).map_or("other stacks".into(), |name| format!("`{name}`"))
}

pub fn titled(title: &Option<String>, caption: String) -> String {
    format!("{}: {caption}", quoted(title))
}

impl Kind {
    pub fn words(self) -> &'static str {
        match self {
            Self::Heap => "in reachable blocks",
            Self::Mmap => "from mmap",
            Self::SharedMmap => "in shared mappings",
            Self::Sbrk => "from sbrk",
            Self::UnjoinedThreads => "in the stacks of unjoined threads",
            Self::RunningThreads => "in the stacks of running threads",
        }
    }
}
