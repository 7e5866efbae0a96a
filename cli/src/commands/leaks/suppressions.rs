//! LeakSanitizer's suppressions: a line `leak:PATTERN` hides each leak with a matching function,
//! source file or module on its stack, and all that such a leak holds.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::details::{self, Details};
use crate::trace::{Frame, Site, Tally, printable};

/// One file often serves all the sanitizers.
const OTHER_SANITIZERS: [&str; 14] = [
    "race",
    "race_top",
    "thread",
    "mutex",
    "signal",
    "deadlock",
    "called_from_lib",
    "interceptor_name",
    "interceptor_via_fun",
    "interceptor_via_lib",
    "odr_violation",
    "alloc_dealloc_mismatch",
    "vptr_check",
    "undefined",
];

#[derive(Default)]
pub struct Suppressions(Vec<Rule>);

/// A line, with what it has matched.
#[derive(Clone, Serialize)]
pub struct Rule {
    pub file: String,
    pub line: usize,
    pub pattern: String,
    #[serde(flatten)]
    pub tally: Tally,
    pub sites: u64,
}

impl Suppressions {
    pub fn read(&mut self, path: &Path) -> Result<()> {
        let bytes = fs::read(path)?;
        ensure!(!bytes.contains(&0), "it is not UTF-8 text; save it as that");
        let text = String::from_utf8_lossy(&bytes).replace("\r\n", "\n");
        for (line, text) in (1..).zip(text.split(['\n', '\r'])) {
            let pattern = match pattern_in(text) {
                Ok(None) => continue,
                Ok(Some(pattern)) => pattern.into(),
                Err(error) => bail!("line {line}: {error}"),
            };
            self.0.push(Rule {
                file: path.display().to_string(),
                line,
                pattern,
                tally: Tally::default(),
                sites: 0,
            });
        }
        Ok(())
    }

    /// The place of the first rule that matches the innermost frame that any does.
    pub fn find(&self, stack: &[Frame]) -> Option<usize> {
        let names = stack
            .iter()
            .flat_map(|it| [&it.module, &it.function, &it.file]);
        let mut names = names.flatten();
        names.find_map(|name| self.0.iter().position(|it| matches(&it.pattern, name)))
    }

    /// Takes out what is suppressed, and tells which rule took what.
    pub fn apply(&self, sites: &mut Vec<Site>, details: &mut Vec<Details>) -> Vec<Rule> {
        let mut rules = self.0.clone();
        let matched = Vec::from_iter(sites.iter().map(|site| self.find(&site.stack)));
        let mut left = Vec::new();
        for (index, (mut site, mut details)) in sites.drain(..).zip(details.drain(..)).enumerate() {
            let mut take = |rule: usize, bytes: u64| {
                let taken = site.tally.split_off(bytes);
                rules[rule].tally = [rules[rule].tally, taken].into_iter().sum();
                rules[rule].sites += 1;
            };
            if let Some(rule) = matched[index] {
                take(rule, u64::MAX);
                continue;
            }
            details.held_by.retain(|share| {
                let Some(rule) = matched[share.site] else {
                    return true;
                };
                take(rule, share.bytes);
                details.indirect_bytes = details.indirect_bytes.saturating_sub(share.bytes);
                false
            });
            if site.tally.blocks > 0 {
                left.push((index, (site, details)));
            }
        }
        left.sort_by_key(|(_, (site, _))| Reverse(site.tally));
        let places = HashMap::<_, _>::from_iter(left.iter().map(|it| it.0).zip(0..));
        (*sites, *details) = left.into_iter().map(|it| it.1).unzip();
        for details in details.iter_mut() {
            (details.held_by)
                .retain_mut(|it| places.get(&it.site).map(|&at| it.site = at).is_some());
        }
        details::count_held(details);
        rules
    }
}

/// `None` for a blank line, a comment, or another sanitizer's rule.
fn pattern_in(line: &str) -> Result<Option<&str>> {
    let line = line.trim_start_matches('\u{feff}').trim();
    // The name of a lambda has a `#` too, but with no space before it.
    let comment = line.match_indices('#').map(|it| it.0);
    let mut comment = comment.filter(|&at| at == 0 || line[..at].ends_with([' ', '\t']));
    let rule = line[..comment.next().unwrap_or(line.len())].trim_end();
    match rule.split_once(':').map(|it| (it.0.trim(), it.1.trim())) {
        None if rule.is_empty() => Ok(None),
        None if rule == "{" => {
            bail!("this is Valgrind's format; write `leak:FUNCTION` for each leak")
        }
        Some(("leak", "")) => bail!("`leak:` has no pattern"),
        Some(("leak", pattern)) => Ok(Some(pattern)),
        Some((kind, _)) if OTHER_SANITIZERS.contains(&kind) => Ok(None),
        _ => {
            let start = String::from_iter(rule.chars().take(60));
            bail!("expected `leak:PATTERN`, and found `{}`", printable(&start))
        }
    }
}

/// The pattern may stand anywhere in the name. `*` is any text, `^` the start and `$` the end.
fn matches(pattern: &str, name: &str) -> bool {
    let (from_start, pattern) = (pattern.starts_with('^'), pattern.trim_start_matches('^'));
    let (to_end, pattern) = (pattern.ends_with('$'), pattern.trim_end_matches('$'));
    let count = pattern.split('*').count();
    let mut parts = pattern.split('*').enumerate();
    let rest = parts.try_fold(name, |rest, (index, part)| {
        match (from_start && index == 0, to_end && index + 1 == count) {
            (true, _) => rest.strip_prefix(part),
            (false, true) => rest.ends_with(part).then_some(""),
            (false, false) => rest.split_once(part).map(|it| it.1),
        }
    });
    rest.is_some_and(|rest| !to_end || rest.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_as_leak_sanitizer_does() {
        for pattern in [
            "open",
            "^db_",
            "_open_db$",
            "db$",
            "^db_open_db$",
            "d*pen",
            "^*n*b$",
            "*",
            "^db*$",
        ] {
            assert!(matches(pattern, "db_open_db"), "{pattern}");
        }
        for pattern in [
            "Open",
            "^open",
            "open$",
            "^db$",
            "pen*open",
            "db?open",
            "^db_open_db*b$",
        ] {
            assert!(!matches(pattern, "db_open_db"), "{pattern}");
        }
    }

    #[test]
    fn reads_lines_as_people_write_them() {
        for line in ["leak:A::f", "\u{feff}  leak: A::f\t", "leak:A::f # known"] {
            assert_eq!(pattern_in(line).unwrap(), Some("A::f"));
        }
        assert_eq!(
            pattern_in("leak:{lambda()#1}").unwrap(),
            Some("{lambda()#1}")
        );
        for line in ["", " # leak:f", "race:f"] {
            assert_eq!(pattern_in(line).unwrap(), None);
        }
        for line in ["{", "f", "leek:f", "leak:", "A::f"] {
            assert!(pattern_in(line).is_err(), "{line}");
        }
    }
}
