//! Adding up the findings of running processes, each of which has a ledger of its own.

use std::cmp::Reverse;
use std::time::Duration;

use cgc_abi::ledger::Quantity;
use serde::Serialize;

use super::{Findings, Tally, counted, printable};
use crate::table::Table;
use crate::units;

/// One process's part. A process that has run a program anew has one for each program.
#[derive(Serialize)]
pub struct Sampled {
    pid: i32,
    program: String,
    seconds: f64,
    ended: bool,
    #[serde(flatten)]
    lost: Tally,
    /// Allocated meanwhile, and neither freed nor lost at its latest marking.
    held_bytes: u64,
}

impl Sampled {
    pub fn new(pid: i32, name: &str, age: Duration, ended: bool, findings: &Findings) -> Self {
        let processes = findings.processes.iter();
        let held: i64 = processes
            .map(|it| it.total(Quantity::Held)[it.judged])
            .sum();
        Self {
            pid,
            program: printable(name),
            seconds: age.as_millis() as f64 / 1e3,
            ended,
            lost: findings.sites.iter().map(|site| site.lost).sum(),
            held_bytes: held.max(0) as u64,
        }
    }

    /// The `top` processes that grew most, and totals. Empty if there are none.
    pub fn table(all: &[Self], top: usize) -> String {
        if all.is_empty() {
            return String::new();
        }
        let mut table = Table::new(["PID", "LEAKED", "STILL HELD", "SAMPLED FOR"]);
        let mut add = |first: String, rows: &[&Self], name: &str| {
            let sum = |figure: fn(&Self) -> u64| {
                units::bytes(
                    rows.iter()
                        .map(|it| figure(it))
                        .fold(0, u64::saturating_add),
                )
            };
            let longest = units::duration(rows.iter().map(|it| it.seconds).fold(0.0, f64::max));
            table.add(
                [
                    first,
                    sum(|it| it.lost.bytes),
                    sum(|it| it.held_bytes),
                    longest,
                ],
                name,
            );
        };
        let mut ranked = Vec::from_iter(all);
        ranked.sort_by_key(|it| Reverse(it.lost.bytes.saturating_add(it.held_bytes)));
        let (shown, rest) = ranked.split_at(top.min(ranked.len()));
        for row in shown {
            let ending = if row.ended { ", ended" } else { "" };
            add(
                row.pid.to_string(),
                &[row],
                &format!("{}{ending}", row.program),
            );
        }
        for (first, rows) in [("others", rest), ("total", &ranked)] {
            if !rows.is_empty() {
                add(first.into(), rows, &counted(rows.len() as u64, "process"));
            }
        }
        format!("\n{}", table.text())
    }
}

impl Findings {
    pub fn absorb(&mut self, other: Self) {
        // Every field is named, so that a new one is not forgotten here.
        let Self {
            starts,
            unfinished,
            markings,
            skipped,
            is_estimate,
            sites,
            has_notes,
            notes,
            worked,
            is_full,
            is_half_full,
            is_reclaiming,
            processes,
            sampled,
            remarks,
        } = other;
        for (sum, count) in [
            (&mut self.starts, starts),
            (&mut self.unfinished, unfinished),
            (&mut self.markings, markings),
            (&mut self.skipped, skipped),
        ] {
            *sum = sum.saturating_add(count);
        }
        self.worked = self.worked.saturating_add(worked);
        self.is_estimate |= is_estimate;
        self.is_full |= is_full;
        self.is_half_full |= is_half_full;
        self.has_notes &= has_notes;
        self.is_reclaiming &= is_reclaiming;
        self.notes.absorb(notes);
        self.sites.extend(sites);
        self.processes.extend(processes);
        self.sampled.extend(sampled);
        self.remarks.extend(remarks);
    }
}
