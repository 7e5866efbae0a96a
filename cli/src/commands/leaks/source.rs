//! What is being watched: a program that the command starts, or processes that were running already.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use cgc_abi::ledger::Mode;

use crate::attach::{Choice, Sampling};
use crate::launch::{Settings, Target};
use crate::trace::{Ending, Findings, Symbols, Trace};

/// The arguments that only a program which the command starts can take.
const FOR_A_START: [&str; 4] = ["words", "reclaim", "leave_pools", "Settings"];

#[derive(clap::Args)]
#[command(mut_arg("words", |it| it.required(false).required_unless_present_any(["pid", "unit"])))]
pub struct Subject {
    /// Also reclaim leaked blocks, as cgc run does
    #[arg(long)]
    reclaim: bool,

    /// Sample these running processes, which must have the library, and then let them go
    #[arg(long, num_args = 1.., value_delimiter = ',', conflicts_with_all = FOR_A_START)]
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pid: Vec<i32>,

    /// With --pid, also all their descendants, as those come and go
    #[arg(long, conflicts_with_all = FOR_A_START)]
    children: bool,

    /// Sample all processes of this systemd unit, as they come and go
    #[arg(long, value_name = "NAME", conflicts_with_all = FOR_A_START)]
    unit: Option<String>,

    /// With --pid or --unit, sample for so long and not until interrupted
    #[arg(long = "for", value_name = "TIME", value_parser = super::interval, conflicts_with = "words")]
    length: Option<Duration>,

    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    settings: Settings,
}

pub enum Source {
    Started(Box<Trace>),
    Attached(Box<Sampling>),
}

impl Source {
    /// Also returns the words of its command line.
    pub fn open(subject: &Subject, mode: Mode) -> Result<(Self, Vec<OsString>)> {
        if subject.pid.is_empty() && subject.unit.is_none() {
            let trace = Trace::start(&subject.target, &subject.settings, mode, subject.reclaim)?;
            return Ok((Self::Started(Box::new(trace)), subject.target.words.clone()));
        }
        let choice = Choice {
            pids: subject.pid.clone(),
            children: subject.children,
            unit: subject.unit.clone(),
        };
        let sampling = Box::new(Sampling::begin(&choice, mode, subject.length)?);
        let command = sampling.command();
        Ok((Self::Attached(sampling), command))
    }

    pub fn symbols(&self) -> Symbols {
        match self {
            Self::Started(_) => Symbols::default(),
            Self::Attached(sampling) => Symbols::with_files(sampling.code_files()),
        }
    }

    /// Waits for the end, or gives `None` after `patience`. A process that is let go counts as a success.
    pub fn wait(&mut self, patience: Option<Duration>) -> Result<Option<Ending>> {
        match self {
            Self::Started(trace) => trace.wait(patience),
            Self::Attached(sampling) => Ok(sampling.wait(patience)?.then(Ending::default)),
        }
    }

    pub fn findings(&self) -> Result<Findings> {
        match self {
            Self::Started(trace) => trace.findings(),
            Self::Attached(sampling) => sampling.findings(),
        }
    }

    pub fn finish(self) -> Result<Findings> {
        match self {
            Self::Started(trace) => trace.finish(),
            Self::Attached(_) => self.findings(),
        }
    }
}
