//! What is being watched: a program that the command starts, or a process that was running already.

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use cgc_abi::ledger::Mode;

use crate::attach::Session;
use crate::launch::{Settings, Target};
use crate::trace::{Ending, Findings, Symbols, Trace};

#[derive(clap::Args)]
#[command(mut_arg("words", |it| it.required(false).required_unless_present("pid")))]
pub struct Subject {
    /// Also reclaim leaked blocks, as cgc run does
    #[arg(long)]
    reclaim: bool,

    /// Sample this running process, which must have the library, and then let it go
    #[arg(long, value_parser = clap::value_parser!(i32).range(1..))]
    #[arg(conflicts_with_all = ["words", "reclaim", "leave_pools", "Settings"])]
    pid: Option<i32>,

    /// With --pid, sample for so long and not until interrupted
    #[arg(long = "for", value_name = "TIME", value_parser = super::interval, conflicts_with = "words")]
    length: Option<Duration>,

    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    settings: Settings,
}

pub enum Source {
    Started(Trace),
    Attached(Session),
}

impl Source {
    /// Also returns the words of its command line.
    pub fn open(subject: &Subject, mode: Mode) -> Result<(Self, Vec<OsString>)> {
        let Some(id) = subject.pid else {
            let trace = Trace::start(&subject.target, &subject.settings, mode, subject.reclaim)?;
            return Ok((Self::Started(trace), subject.target.words.clone()));
        };
        let session = Session::begin(id, mode, subject.length)?;
        let command = session.command();
        Ok((Self::Attached(session), command))
    }

    pub fn symbols(&self) -> Symbols {
        match self {
            Self::Started(_) => Symbols::default(),
            Self::Attached(session) => Symbols::with_files(session.code_files()),
        }
    }

    /// Waits for the end, or gives `None` after `patience`. A process that is let go counts as a success.
    pub fn wait(&mut self, patience: Option<Duration>) -> Result<Option<Ending>> {
        match self {
            Self::Started(trace) => trace.wait(patience),
            Self::Attached(session) => Ok(session.wait(patience)?.then(Ending::default)),
        }
    }

    pub fn findings(&self) -> Result<Findings> {
        match self {
            Self::Started(trace) => trace.findings(),
            Self::Attached(session) => Findings::from_copy(&session.ledger),
        }
    }

    pub fn finish(self) -> Result<Findings> {
        match self {
            Self::Started(trace) => trace.finish(),
            Self::Attached(_) => self.findings(),
        }
    }
}
