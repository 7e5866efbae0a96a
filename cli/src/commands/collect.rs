//! `cgc collect` makes running processes collect now.

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

use crate::attach::{Answer, Choice, Figure, Member, Request, Service};
use crate::table::Table;
use crate::trace::counted;
use crate::units;

const EXAMPLES: &str = "\
Examples:
  cgc collect $(pidof server)
  cgc collect --unit server

Exit status:
  0 if every process collected; 2 if one could not, with the cause.";

/// Make running processes collect now
///
/// The collection is an ordinary one: it spares rare garbage, in case its pointers are hidden.
/// Freed pages go back to the system at once. Processes collect one after another, so a service
/// goes on serving. It takes the right to debug them.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    choice: Choice,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let mut service = Service::find(&args.choice)?;
    let survey = service.survey(|process| process.ask(Request::Collect))?;
    let text = match &survey.answers[..] {
        [(member, answer)] if service.is_single => summary(member, answer),
        answers => table(answers),
    };
    io::stdout().write_all(text.as_bytes())?;
    survey.mention_plain();
    Ok(service.conclude(&survey))
}

fn summary(member: &Member, answer: &Answer) -> String {
    let [reclaimed, before, heap, live, spared, pause] = figures(&[answer]);
    format!(
        "{member}: reclaimed {reclaimed}, with {pause} of pauses\n  \
         heap    {heap}, from {before}\n  \
         live    {live}\n  \
         spared  {spared}\n"
    )
}

fn table(answers: &[(Member, Answer)]) -> String {
    #[rustfmt::skip]
    let mut table = Table::new(["PID", "RECLAIMED", "HEAP BEFORE", "HEAP", "LIVE", "SPARED", "PAUSE"]);
    let mut add = |first: String, answers: &[&Answer], name: &str| {
        table.add([first].into_iter().chain(figures(answers)), name)
    };
    for (member, answer) in answers {
        add(member.id.to_string(), &[answer], &member.name);
    }
    let all = Vec::from_iter(answers.iter().map(|it| &it.1));
    add("total".into(), &all, &counted(all.len() as u64, "process"));
    table.text()
}

fn figures(answers: &[&Answer]) -> [String; 6] {
    let bytes = |figure: fn(&Answer) -> u64| {
        units::bytes((answers.iter().map(|it| figure(it))).fold(0, u64::saturating_add))
    };
    [
        bytes(|it| it.reclaimed_bytes),
        bytes(|it| it.heap_bytes_before),
        bytes(|it| it.status.get(Figure::Heap)),
        bytes(|it| it.status.get(Figure::Live)),
        bytes(|it| it.status.get(Figure::Spared)),
        units::duration(answers.iter().map(|it| it.pause.as_secs_f64()).sum()),
    ]
}
