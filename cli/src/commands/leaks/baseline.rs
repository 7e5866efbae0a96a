//! Compares the leaks with those of an earlier `--json` report.
//!
//! Sites match by the names of their functions, since a rebuild moves lines and addresses. It may
//! also change the calls on the way. So sites that match nothing then match by their titles.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::files::JSON_VERSION;
use super::suppressions::Suppressions;
use crate::trace::{Frame, Site, Tally, shorten, telling_frame, title};

/// A sample of a site varies by up to this factor, and may miss a site that is smaller than this.
const SAMPLING_FACTOR: u64 = 2;
const LEAST_SAMPLED: u64 = 64 << 10;

#[derive(Deserialize)]
pub struct Baseline {
    exact: bool,
    sites: Vec<Site>,
}

/// Each list has its largest change first.
#[derive(Default, Serialize)]
pub struct Comparison {
    pub new: Vec<Change>,
    pub grown: Vec<Change>,
    pub gone: Vec<Change>,
    /// How many sites have not grown.
    pub known: u64,
    #[serde(skip)]
    pub was_estimate: bool,
}

#[derive(Default, Serialize)]
pub struct Change {
    pub title: Option<String>,
    #[serde(flatten)]
    pub now: Tally,
    pub before: Tally,
    pub stack: Vec<Frame>,
}

impl Baseline {
    pub fn read(path: &Path) -> Result<Self> {
        const UNKNOWN: &str = "it is not a report that `cgc leaks --json` wrote";
        let bytes = fs::read(path)?;
        ensure!(!bytes.contains(&0), "it is not UTF-8 text; save it as that");
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let value: Value = serde_json::from_slice(text).context(UNKNOWN)?;
        let version = value["version"].as_u64().context(UNKNOWN)?;
        ensure!(
            version == u64::from(JSON_VERSION),
            "it has format version {version}, and this cgc reads version {JSON_VERSION}"
        );
        Self::deserialize(value).context(UNKNOWN)
    }

    pub fn compare(&self, sites: &[Site], is_exact: bool, hidden: &Suppressions) -> Comparison {
        let earlier = self
            .sites
            .iter()
            .filter(|it| hidden.find(&it.stack).is_none());
        let earlier = earlier.map(|site| Change::of(site, Tally::default(), site.tally));
        let current = sites
            .iter()
            .map(|site| Change::of(site, site.tally, Tally::default()));
        let by_stack = merge(current.chain(earlier), names);
        let (mut changes, unmatched): (Vec<_>, Vec<_>) = by_stack.partition(Change::is_matched);
        changes.extend(merge(unmatched, |stack| telling_frame(stack).map(name)));
        changes.sort_by_key(|it| Reverse(it.now.bytes.abs_diff(it.before.bytes)));

        let mut comparison = Comparison {
            was_estimate: !self.exact,
            ..Comparison::default()
        };
        for change in changes {
            let Change { now, before, .. } = change;
            let has_grown = match self.exact && is_exact {
                // A stale pointer hides a block now and then, and a name in a block varies in length.
                true => {
                    now.bytes.saturating_sub(before.bytes) > before.bytes / 50
                        && (now.blocks > before.blocks
                            || now.bytes - before.bytes > now.blocks.saturating_mul(8))
                }
                false => {
                    now.bytes / SAMPLING_FACTOR > before.bytes
                        && now.bytes - before.bytes > LEAST_SAMPLED
                }
            };
            match (before.blocks, now.blocks) {
                (0, _) if self.exact || has_grown => comparison.new.push(change),
                (1.., 0) if is_exact || before.bytes > LEAST_SAMPLED => {
                    comparison.gone.push(change)
                }
                _ if has_grown => comparison.grown.push(change),
                _ => comparison.known += 1,
            }
        }
        comparison
    }
}

impl Comparison {
    pub fn is_worse(&self) -> bool {
        !self.new.is_empty() || !self.grown.is_empty()
    }
}

impl Change {
    fn of(site: &Site, now: Tally, before: Tally) -> Self {
        Self {
            title: title(&site.stack),
            now,
            before,
            stack: site.stack.clone(),
        }
    }

    fn is_matched(&self) -> bool {
        self.now.blocks > 0 && self.before.blocks > 0
    }
}

/// Adds up those with the same key, under the stack of a current one.
fn merge<K: Ord>(
    changes: impl IntoIterator<Item = Change>,
    key: impl Fn(&[Frame]) -> K,
) -> impl Iterator<Item = Change> {
    let mut merged = BTreeMap::<K, Change>::new();
    for change in changes {
        let sum = merged.entry(key(&change.stack)).or_default();
        if sum.stack.is_empty() || change.now > sum.now {
            (sum.title, sum.stack) = (change.title, change.stack);
        }
        sum.now = [sum.now, change.now].into_iter().sum();
        sum.before = [sum.before, change.before].into_iter().sum();
    }
    merged.into_values()
}

/// Recursion, and a run of unnamed frames, count once.
fn names(stack: &[Frame]) -> Vec<String> {
    let mut names = Vec::from_iter(stack.iter().map(name));
    names.dedup();
    names
}

/// Without a function, the module without its version.
fn name(frame: &Frame) -> String {
    let module = frame.module_name().unwrap_or_default();
    let module = module.split_once(".so").map_or(module, |it| it.0);
    frame.function.as_deref().map_or(module.into(), shorten)
}
