//! The processes that the user means: by their IDs, with their descendants, or by their unit.

use std::collections::{HashMap, HashSet};
use std::fmt::{self, Display, Formatter};
use std::io::{self, Write};
use std::process::{self, ExitCode};

use anyhow::{Error, Result, anyhow, bail};
use procfs::process::{Process as Entry, all_processes};

use super::missing::Missing;
use super::process::Process;
use super::relay::Leg;
use super::threads::{Fields, Thread};
use super::unit::Unit;
use crate::trace::printable;

/// `PID... [--children] [--unit NAME]`. Flatten it into a subcommand's arguments.
#[derive(clap::Args)]
pub struct Choice {
    /// The processes, which must have the library
    #[arg(
        value_name = "PID",
        value_delimiter = ',',
        required_unless_present = "unit"
    )]
    #[arg(value_parser = clap::value_parser!(i32).range(1..))]
    pub pids: Vec<i32>,

    /// Also all their descendants, such as a master's workers
    #[arg(long)]
    pub children: bool,

    /// All processes of this systemd unit
    #[arg(long, value_name = "NAME", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub unit: Option<String>,
}

#[derive(Clone)]
pub struct Member {
    pub id: i32,
    pub name: String,
    /// In clock ticks since boot. It tells this process from a later one of the same ID.
    started: u64,
    parent: i32,
    /// Its processor time so far, in clock ticks.
    pub(super) worked: u64,
}

/// Names a process for as long as the machine is up.
pub type Identity = (i32, u64);

impl Member {
    fn read(entry: &Entry) -> Option<Self> {
        let stat = entry.stat().ok()?;
        Some(Self {
            id: stat.pid,
            name: stat.comm,
            started: stat.starttime,
            parent: stat.ppid,
            worked: stat.utime + stat.stime,
        })
    }

    /// The ID of a thread stands for its process.
    fn named(id: i32) -> Option<Self> {
        let group = Fields::read(format!("/proc/{id}").as_ref())?.number("Tgid")?;
        Self::read(&Entry::new(group as i32).ok()?)
    }

    pub(super) fn attempt<T: Send + 'static>(
        &self,
        work: impl FnOnce(Process) -> Result<T> + Send + 'static,
    ) -> Leg<Result<T>> {
        let member = self.clone();
        Leg::run(move || member.open().and_then(work))
    }

    fn open(&self) -> Result<Process> {
        let process = Process::open(self.id)?;
        match self.again() {
            Some(_) => Ok(process),
            None => Err(Missing::Process.error(format!("{self} has ended"))),
        }
    }

    /// As it is now, unless its ID has gone to another process.
    fn again(&self) -> Option<Self> {
        Self::named(self.id).filter(|now| now.started == self.started)
    }

    pub fn is_alive(&self) -> bool {
        self.again().is_some() && Thread::all(self.id).iter().any(|it| !it.has_ended())
    }

    /// Words that say so of all of `members`, if there are any.
    pub fn lack_library(members: &[Self]) -> Option<String> {
        let who = match members.split_first()? {
            (only, []) => format!("{only} does"),
            (first, rest) => format!("{first} and {} more do", rest.len()),
        };
        Some(format!("{who} not have the library"))
    }

    pub fn identity(&self) -> Identity {
        (self.id, self.started)
    }
}

impl Display for Member {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        write!(out, "{} (process {})", printable(&self.name), self.id)
    }
}

pub struct Service {
    /// The user has named one process, and nothing else.
    pub is_single: bool,
    named: Vec<Member>,
    /// The IDs that were given, and that no process has.
    unknown: Vec<i32>,
    /// With `--children`, the last members. They stay members when their parent ends.
    family: Option<HashSet<Identity>>,
    unit: Option<Unit>,
}

/// What came of asking each process.
pub struct Survey<T> {
    pub answers: Vec<(Member, T)>,
    /// Those that came with the others and do not have the library, such as a wrapper script.
    pub plain: Vec<Member>,
    /// Each with its process, unless an ID was given that none has.
    pub failures: Vec<(Option<Member>, Error)>,
}

impl Service {
    pub fn find(choice: &Choice) -> Result<Self> {
        let (mut named, mut unknown) = (Vec::<Member>::new(), Vec::new());
        for &id in &choice.pids {
            match Member::named(id) {
                Some(member) if named.iter().any(|it| it.id == member.id) => {}
                Some(member) => named.push(member),
                None => unknown.push(id),
            }
        }
        Ok(Self {
            is_single: choice.pids.len() == 1 && !choice.children && choice.unit.is_none(),
            family: (choice.children).then(|| named.iter().map(Member::identity).collect()),
            unit: choice.unit.as_deref().map(Unit::find).transpose()?,
            named,
            unknown,
        })
    }

    /// For work that is too long to begin with a mistyped ID.
    pub fn check_ids(&self) -> Result<()> {
        (self.unknown.first()).map_or(Ok(()), |id| bail!("there is no process {id}"))
    }

    pub fn unit_name(&self) -> Option<&str> {
        self.unit.as_ref().map(|unit| &*unit.name)
    }

    /// As they are now, oldest first. The command is never one of them.
    pub fn members(&mut self) -> Result<Vec<Member>> {
        if self.family.is_none() && self.unit.is_none() {
            return Ok(self.named.iter().filter_map(Member::again).collect());
        }
        let (mut members, mut others) = (Vec::new(), Vec::new());
        for entry in all_processes()?.flatten() {
            let Some(member) = Member::read(&entry).filter(is_not_the_command) else {
                continue;
            };
            let is_member = self.is_named(&member)
                || (self.family.iter()).any(|it| it.contains(&member.identity()))
                || self.unit.iter().any(|unit| unit.holds(&entry));
            if is_member { &mut members } else { &mut others }.push(member);
        }
        if let Some(family) = &mut self.family {
            members.extend(descendants(&members, others));
            *family = members.iter().map(Member::identity).collect();
        }
        members.sort_by_key(|it| (it.started, it.id));
        Ok(members)
    }

    fn is_named(&self, member: &Member) -> bool {
        (self.named.iter()).any(|it| it.identity() == member.identity())
    }

    /// Does `work` on one process after another. It is an error if none has answered.
    pub fn survey<T: Send + 'static>(
        &mut self,
        work: impl Fn(Process) -> Result<T> + Clone + Send + 'static,
    ) -> Result<Survey<T>> {
        let unknown = self.unknown.iter();
        let mut survey = Survey {
            answers: Vec::new(),
            plain: Vec::new(),
            failures: Vec::from_iter(unknown.map(|id| (None, anyhow!("there is no process {id}")))),
        };
        let members = self.members()?;
        let legs = Vec::from_iter(members.iter().map(|it| it.attempt(work.clone())));
        for (member, leg) in members.into_iter().zip(legs) {
            let is_named = self.is_named(&member);
            match leg.result() {
                Ok(answer) => survey.answers.push((member, answer)),
                Err(error) => match Missing::of(&error) {
                    Some(Missing::Process) if !is_named => {}
                    Some(Missing::Library) if !is_named || self.family.is_some() => {
                        survey.plain.push(member)
                    }
                    _ => survey.failures.push((Some(member), error)),
                },
            }
        }
        if !survey.answers.is_empty() {
            return Ok(survey);
        }
        let Some((_, last)) = survey.failures.pop() else {
            bail!(
                "none of these processes has the library; start the service with cgc run, or with \
                 libcgc.so in LD_PRELOAD, and see that no script on the way clears the environment"
            );
        };
        survey.complain();
        match self.hint() {
            Some(hint) => bail!("{last:#}\ncgc: {hint}"),
            None => Err(last),
        }
    }

    /// A sentence, if the user may have meant more than was named.
    pub fn hint(&self) -> Option<String> {
        if self.family.is_some() || self.unit.is_some() {
            return None;
        }
        let all = all_processes().ok()?.flatten();
        let mut others = Vec::from_iter(all.filter_map(|it| Member::read(&it)));
        others.retain(|it| is_not_the_command(it) && !self.is_named(it));
        let mut descendants = descendants(&self.named, others).into_iter();
        let child = descendants.find(|it| it.open().is_ok())?;
        Some(format!(
            "descendants that have the library are left out, such as {child}; --children includes them"
        ))
    }

    /// Tells of the processes that did not answer or were not asked, and gives the exit status.
    pub fn conclude<T>(&self, survey: &Survey<T>) -> ExitCode {
        survey.complain();
        if let Some(hint) = self.hint() {
            let _ = writeln!(io::stderr(), "cgc: {hint}");
        }
        match survey.failures.is_empty() {
            true => ExitCode::SUCCESS,
            false => ExitCode::from(crate::FAILURE),
        }
    }
}

impl<T> Survey<T> {
    /// For output that has no row for them.
    pub fn mention_plain(&self) {
        if let Some(words) = Member::lack_library(&self.plain) {
            let _ = writeln!(io::stderr(), "cgc: {words}");
        }
    }

    pub fn complain(&self) {
        for (_, failure) in &self.failures {
            let _ = writeln!(io::stderr(), "cgc: {failure:#}");
        }
    }
}

fn is_not_the_command(member: &Member) -> bool {
    ![member.id, member.parent].contains(&(process::id() as i32))
}

/// Those of `others` that descend from one of `roots`.
fn descendants(roots: &[Member], others: Vec<Member>) -> Vec<Member> {
    let mut children = HashMap::<i32, Vec<Member>>::new();
    for member in others {
        children.entry(member.parent).or_default().push(member);
    }
    let (mut found, mut parents) = (Vec::new(), Vec::from_iter(roots.iter().map(|it| it.id)));
    while let Some(parent) = parents.pop() {
        let next = children.remove(&parent).unwrap_or_default();
        parents.extend(next.iter().map(|it| it.id));
        found.extend(next);
    }
    found
}
