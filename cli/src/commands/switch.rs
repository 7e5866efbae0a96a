//! `cgc disable` and `cgc enable` turn collection off and on in running processes.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

use crate::attach::{Choice, Service};

const DISABLE_EXAMPLES: &str = "\
Examples:
  cgc disable $(pidof server)
  cgc disable --unit server

Exit status:
  0 if it is off in every process; 2 if not, with the cause.";

const ENABLE_EXAMPLES: &str = "\
Examples:
  cgc enable --unit server && cgc collect --unit server

Exit status:
  0 if cgc disable is undone in every process; 2 if not, with the cause.";

/// Turn collection off in running processes
///
/// No collection begins until cgc enable, so leaks grow as they do without cgc. Children that are
/// forked meanwhile start with it off; a process that runs a program anew starts with it on.
/// The process may be idle, stopped or sandboxed. It takes the right to debug the process.
#[derive(clap::Args)]
#[command(after_help = DISABLE_EXAMPLES)]
pub struct DisableArgs {
    #[command(flatten)]
    choice: Choice,
}

/// Turn collection on again after cgc disable
///
/// What has leaked meanwhile goes with the next collection, or at once with cgc collect.
#[derive(clap::Args)]
#[command(after_help = ENABLE_EXAMPLES)]
pub struct EnableArgs {
    #[command(flatten)]
    choice: Choice,
}

pub fn disable(args: DisableArgs) -> Result<ExitCode> {
    switch(&args.choice, true)
}

pub fn enable(args: EnableArgs) -> Result<ExitCode> {
    switch(&args.choice, false)
}

fn switch(choice: &Choice, is_off: bool) -> Result<ExitCode> {
    let mut service = Service::find(choice)?;
    // Twice, for the children that were forked after the list was made and before their parent's turn.
    service.survey(move |process| process.set_disabled(is_off))?;
    let survey = service.survey(move |process| {
        process.set_disabled(is_off)?;
        process.status()
    })?;
    let mut text = String::new();
    for (member, status) in &survey.answers {
        text += &match &status.cause {
            _ if is_off => format!("{member}: collection is off\n"),
            Some(cause) => format!("{member}: enabled, but nothing is reclaimed while {cause}\n"),
            None => format!("{member}: collection is on\n"),
        };
    }
    io::stdout().write_all(text.as_bytes())?;
    Ok(service.conclude(&survey))
}
