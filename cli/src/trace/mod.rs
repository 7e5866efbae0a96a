//! Runs a program while the library tracks its blocks: what `cgc check` and `cgc leaks` share.
//!
//! The library counts lost blocks by allocation stack in a `ledger`, as bare addresses. They get
//! their names here (`symbols`), so the program pays nothing for debug information.

mod child;
mod debug_file;
mod debuginfod;
mod dwarf;
mod escapes;
mod handover;
pub mod history;
pub mod holder;
mod ledger;
mod notes;
mod processes;
mod sampled;
mod site;
mod symbols;
mod title;

use std::time::Duration;

use anyhow::{Result, ensure};
use cgc_abi::ledger::Mode;

use crate::launch::{Settings, Target};
use child::Child;
pub use child::Ending;
pub use debug_file::{CodeFiles, DebugDirs};
pub use handover::Handover;
use ledger::Ledger;
pub use ledger::{Findings, Module, Place, RawSite};
pub use notes::Subject;
pub use sampled::Sampled;
pub use site::{Site, Tally, counted, list_frames, printable};
pub use symbols::{Frame, Symbols, demangle};
pub use title::{named_frame, shorten, telling_frame, title};

/// A program that runs with its blocks tracked.
pub struct Trace {
    ledger: Ledger,
    child: Child,
}

impl Trace {
    pub fn start(target: &Target, settings: &Settings, mode: Mode, reclaim: bool) -> Result<Self> {
        let mut command = target.command()?;
        settings.apply(&mut command)?;
        match &settings.collector {
            Some(name) => ensure!(
                !name.eq_ignore_ascii_case("none"),
                "--collector none never marks, so it cannot tell what is reachable"
            ),
            None => _ = command.env_remove("CGC_COLLECTOR"),
        }
        let ledger = Ledger::create(mode, reclaim)?;
        command.env("CGC_TRACE", ledger.path());
        let speaker = match mode {
            Mode::Check => "cgc check",
            Mode::Sample | Mode::Exact => "cgc leaks",
        };
        let child = Child::spawn(command, speaker)?;
        Ok(Self { ledger, child })
    }

    /// Waits for the program and all its descendants to end, or gives `None` after `patience`.
    pub fn wait(&mut self, patience: Option<Duration>) -> Result<Option<Ending>> {
        self.child.wait(patience)
    }

    /// What has been found so far.
    pub fn findings(&self) -> Result<Findings> {
        self.ledger.read()
    }

    /// What was found by the time the program ended.
    pub fn finish(self) -> Result<Findings> {
        let findings = self.findings()?;
        ensure!(
            findings.starts > 0,
            "nothing was tracked: the program did not start, or the library is of another release"
        );
        Ok(findings)
    }
}

impl Findings {
    /// Sentences on what this run failed to look at.
    pub fn gaps(&self) -> Vec<String> {
        let mut gaps = Vec::new();
        if self.skipped > 0 {
            gaps.push(format!(
                "{} of {} could not see all memory or stop all threads, and judged nothing.",
                self.skipped,
                counted(self.markings + self.skipped, "marking")
            ));
        }
        if self.unfinished > 0 {
            gaps.push(format!(
                "{} had no last marking (as after a crash, or if still running), so the \
                 blocks lost last are not counted.",
                counted(self.unfinished, "process")
            ));
        }
        gaps.extend_from_slice(&self.remarks);
        gaps
    }
}
