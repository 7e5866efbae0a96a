//! What the ledger knows of how each process changed over time, and of what holds its blocks.

use std::collections::BTreeMap;

use cgc_abi::ledger::{Quantity, history, holder, process};

use super::Place;
use super::site::printable;

/// Innermost first.
type Stack = Vec<Place>;

/// A quantity at the start, which is zero, and at the end of each slot of time.
pub type Levels = Vec<i64>;

pub struct Process {
    pub id: u64,
    pub name: String,
    /// The index of the last level, and of the last that a marking has followed.
    pub last: usize,
    pub judged: usize,
    totals: BTreeMap<Quantity, Levels>,
    pub histories: Vec<History>,
    period: u64,
}

/// Of one site.
pub struct History {
    pub quantity: Quantity,
    pub stack: Stack,
    pub holder: Option<Holder>,
    /// The most bytes that one sample stood for.
    pub grain: i64,
    pub levels: Levels,
}

/// A path from a root to the blocks of a site, without those blocks themselves.
pub struct Holder {
    pub root: Root,
    pub links: Vec<Link>,
}

pub enum Root {
    Global(Place),
    /// With the executable, and the distance below the thread pointer.
    ThreadLocal(Place),
    ThreadRecord,
    Stack {
        is_main: bool,
    },
    Register,
    /// With the stack that mapped it, which is empty if it is not known.
    Mapping(Stack),
}

pub struct Link {
    /// Empty if it is not known.
    pub stack: Stack,
    pub repeats: bool,
    pub follows_gap: bool,
}

/// No true level comes near this, and sums of wrong ones must not overflow.
const MOST: i64 = 1 << 44;

impl Process {
    /// `None` for a damaged record, and while the process is merging its slots.
    pub(super) fn parse(body: &[u64]) -> Option<Self> {
        let (fields, name) = body.split_at_checked(process::NAME)?;
        let period = fields[process::PERIOD];
        let slot_of = |field: usize| {
            let slot = fields[field].checked_div(period)?;
            Some(slot.min(history::SLOTS as u64 - 1) as usize)
        };
        let last = slot_of(process::ACTIVE)? + 1;
        let is_judged = fields[process::JUDGED] >= fields[process::ACTIVE];
        Some(Self {
            id: fields[process::ID],
            name: text(name),
            last,
            judged: if is_judged {
                last
            } else {
                slot_of(process::JUDGED)?
            },
            totals: BTreeMap::new(),
            histories: Vec::new(),
            period,
        })
    }

    /// Takes in the body of a history. `site` is its stack and holder, unless it is a total.
    pub(super) fn add(
        &mut self,
        body: &[u64],
        site: Option<(Stack, Option<Holder>)>,
    ) -> Option<()> {
        let changes = body.get(history::CHANGES..)?.get(..self.last)?;
        let mut quantities = Quantity::ALL.into_iter();
        let quantity = quantities.find(|it| *it as u64 == body[history::QUANTITY])?;
        let sums = changes.iter().scan(0_i64, |sum, &change| {
            *sum = sum.saturating_add(change as i64).clamp(-MOST, MOST);
            Some(*sum)
        });
        let levels = [0].into_iter().chain(sums).collect();
        match site {
            None => _ = self.totals.insert(quantity, levels),
            Some((stack, holder)) => self.histories.push(History {
                quantity,
                stack,
                holder,
                grain: body[history::GRAIN].min(MOST as u64) as i64,
                levels,
            }),
        }
        Some(())
    }

    pub fn total(&self, quantity: Quantity) -> Levels {
        let known = self.totals.get(&quantity).cloned();
        known.unwrap_or_else(|| vec![0; self.last + 1])
    }

    /// By the clock, from the start to each level.
    pub fn seconds(&self) -> Vec<f64> {
        let elapsed = self.total(Quantity::Elapsed).into_iter().enumerate();
        // The clock is not read in slots without an event, and cannot be behind the active time.
        let active = |index: usize| index.min(self.last - 1) as f64 * self.period as f64;
        elapsed
            .map(|(index, time)| active(index).max(time as f64) / 1e3)
            .collect()
    }
}

impl Holder {
    /// `frame` and `site` read a word of that kind.
    pub(super) fn parse(
        body: &[u64],
        frame: impl Fn(u64) -> Option<Place>,
        site: impl Fn(u64) -> Option<Stack>,
    ) -> Option<Self> {
        let (&[kind, word], links) = body.split_first_chunk()?;
        let site = |word| site(word).unwrap_or_default();
        let root = match kind {
            holder::GLOBAL => Root::Global(frame(word)?),
            holder::THREAD_LOCAL => Root::ThreadLocal(frame(word)?),
            holder::THREAD_RECORD => Root::ThreadRecord,
            holder::STACK => Root::Stack { is_main: word == 1 },
            holder::REGISTER => Root::Register,
            holder::MAPPING => Root::Mapping(site(word)),
            _ => return None,
        };
        let links = links.iter().take(holder::MOST_LINKS).map(|&link| Link {
            stack: site(link & !(holder::REPEATS | holder::FOLLOWS_GAP)),
            repeats: link & holder::REPEATS != 0,
            follows_gap: link & holder::FOLLOWS_GAP != 0,
        });
        Some(Self {
            root,
            links: links.collect(),
        })
    }
}

/// Words of text, padded with zeros.
pub(super) fn text(words: &[u64]) -> String {
    let bytes = words.iter().flat_map(|word| word.to_le_bytes());
    let bytes: Vec<u8> = bytes.take_while(|&byte| byte != 0).collect();
    printable(&String::from_utf8_lossy(&bytes))
}
