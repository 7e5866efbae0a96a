//! Allocation sites with their frames named, and how they are written for people.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::iter::Sum;

use serde::{Deserialize, Serialize};

use super::{Frame, RawSite, Symbols};
use crate::units;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tally {
    pub bytes: u64,
    pub blocks: u64,
}

impl Tally {
    /// An estimate has two digits.
    pub fn describe(self, is_estimate: bool) -> String {
        let blocks = counted(units::two_digits(self.blocks), "block");
        match is_estimate {
            true => format!("about {} in {blocks}", units::bytes_roughly(self.bytes)),
            false => self.to_string(),
        }
    }

    /// Takes away up to `bytes`, with their share of the blocks.
    pub fn split_off(&mut self, bytes: u64) -> Self {
        let blocks = match bytes < self.bytes {
            true => (u128::from(self.blocks) * u128::from(bytes) / u128::from(self.bytes)) as u64,
            false => self.blocks,
        };
        let bytes = bytes.min(self.bytes);
        (self.bytes, self.blocks) = (self.bytes - bytes, self.blocks - blocks);
        Self { bytes, blocks }
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |total, tally| Self {
            bytes: total.bytes.saturating_add(tally.bytes),
            blocks: total.blocks.saturating_add(tally.blocks),
        })
    }
}

impl Display for Tally {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(
            out,
            "{} in {}",
            counted(self.bytes, "byte"),
            counted(self.blocks, "block")
        )
    }
}

#[derive(Serialize, Deserialize)]
pub struct Site {
    #[serde(flatten)]
    pub tally: Tally,
    /// Innermost first.
    pub stack: Vec<Frame>,
}

impl Site {
    /// The sites at which `pick` counts any block, largest first. Stacks that read the same are
    /// one site, as when a compiler has unrolled a loop.
    pub fn rank(raw: &[RawSite], pick: fn(&RawSite) -> Tally, symbols: &mut Symbols) -> Vec<Self> {
        let mut sites = BTreeMap::<Vec<Frame>, Self>::new();
        for site in raw.iter().filter(|site| pick(site).blocks > 0) {
            let stack = symbols.describe(&site.stack);
            let key = stack.iter().map(Frame::by_line).collect();
            let merged = sites.entry(key).or_insert(Self {
                tally: Tally::default(),
                stack,
            });
            merged.tally = [merged.tally, pick(site)].into_iter().sum();
        }
        let mut sites: Vec<_> = sites.into_values().collect();
        sites.sort_by_key(|site| Reverse(site.tally));
        sites
    }

    /// The first `top` sites, each with up to `depth` frames, and a line for the rest.
    pub fn list(sites: &[Self], top: usize, depth: usize) -> String {
        let (shown, rest) = sites.split_at(top.min(sites.len()));
        let mut text = String::new();
        for site in shown {
            text += &format!("\n{}, allocated\n", site.tally);
            text += &list_frames(&site.stack, depth);
        }
        if !rest.is_empty() {
            let tally: Tally = rest.iter().map(|site| site.tally).sum();
            text += &format!(
                "\n{tally} from {}\n",
                counted(rest.len() as u64, "smaller site")
            );
        }
        text
    }
}

/// A line for each of the first `depth` frames.
pub fn list_frames(stack: &[Frame], depth: usize) -> String {
    if stack.is_empty() {
        return "    at stacks that could not be recorded\n".into();
    }
    let lines = stack.iter().take(depth).enumerate().map(|(index, frame)| {
        let word = if index == 0 { "at" } else { "by" };
        format!("    {word} {}\n", printable(&frame.to_string()))
    });
    lines.collect()
}

/// `1 block`, `76,000 bytes`, `2 processes`.
pub fn counted(count: u64, noun: &str) -> String {
    let mut digits = count.to_string();
    for at in (1..digits.len().saturating_sub(2)).rev().step_by(3) {
        digits.insert(at, ',');
    }
    match count {
        1 => format!("1 {noun}"),
        _ if noun.ends_with('s') => format!("{digits} {noun}es"),
        _ => format!("{digits} {noun}s"),
    }
}

/// Names come from files, and must not steer a terminal or break a line.
pub fn printable(text: &str) -> String {
    let sets_direction = |it| matches!(it, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let breaks_line = |it| matches!(it, '\u{2028}' | '\u{2029}');
    text.replace(
        |it: char| it.is_control() || sets_direction(it) || breaks_line(it),
        "?",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_digits_and_agrees_in_number() {
        assert_eq!(counted(1, "block"), "1 block");
        assert_eq!(counted(0, "process"), "0 processes");
        assert_eq!(counted(999, "byte"), "999 bytes");
        assert_eq!(counted(1000, "byte"), "1,000 bytes");
        assert_eq!(counted(123_456_789, "byte"), "123,456,789 bytes");
    }
}
