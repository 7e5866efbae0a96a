//! What a scan reports. The JSON is this structure; `text` and `page` show it to people.

mod holdings;
mod names;
pub mod page;
pub mod text;
mod verdict;

use serde::Serialize;

use super::findings::Findings;
use super::outside;
use super::target::Target;
use crate::trace::Symbols;
use holdings::{Gatherer, Holding};
use names::Names;
use verdict::Verdict;

const JSON_VERSION: u32 = 1;

#[derive(Default, Serialize)]
pub struct Report {
    version: u32,
    pid: i32,
    name: String,
    /// The sum of the next four.
    total_bytes: u64,
    unreachable_bytes: u64,
    reachable_bytes: u64,
    free_bytes: u64,
    outside_bytes: u64,
    is_estimate: bool,
    /// The largest part.
    verdict: Verdict,
    /// Whether cgc would reclaim a part worth having. Unknown where the blocks cannot be seen.
    would_reclaim: Option<bool>,
    headline: String,
    /// Why the heap could not be read, if it could not.
    reason: Option<String>,
    notes: Vec<String>,
    next_steps: Vec<String>,
    unreachable: Vec<Holding>,
    reachable: Vec<Holding>,
    outside: Vec<outside::Part>,
}

impl Report {
    pub fn new(
        target: &dyn Target,
        mut findings: Findings,
        symbols: &mut Symbols,
        takes_samples: bool,
    ) -> Self {
        let facts = target.facts();
        let mut report = Self {
            version: JSON_VERSION,
            pid: facts.id,
            name: facts.name.clone(),
            outside_bytes: findings.outside.iter().map(|it| it.bytes).sum(),
            outside: std::mem::take(&mut findings.outside),
            ..Self::default()
        };
        if let Ok(heap) = &findings.heap {
            let names = Names {
                reader: target,
                modules: &findings.modules,
                symbols,
            };
            let mut gatherer = Gatherer::new(heap, names, takes_samples);
            let (lost, held) = (gatherer.holdings(true), gatherer.holdings(false));
            (report.unreachable_bytes, report.unreachable) = (lost.0.bytes, lost.1);
            (report.reachable_bytes, report.reachable) = (held.0.bytes, held.1);
            report.free_bytes = heap.free_bytes;
        }
        report.total_bytes = report.sizes().iter().map(|it| it.1).sum();
        report.judge(facts, &findings);
        report
    }

    /// Each with its title and total.
    fn lists(&self) -> [(&str, u64, &[Holding]); 2] {
        [
            (
                "Unreachable blocks, by the heads that nothing points to",
                self.unreachable_bytes,
                &self.unreachable,
            ),
            (
                "Reachable blocks, by what holds them",
                self.reachable_bytes,
                &self.reachable,
            ),
        ]
    }
}
