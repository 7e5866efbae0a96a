//! Sampling a service: a session in each of its processes, which come and go meanwhile.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::io::{self, Write};
use std::mem;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, ensure};
use cgc_abi::ledger::Mode;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
use nix::sys::signal::SigSet;
use nix::sys::signal::Signal::{SIGINT, SIGTERM};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::missing::Missing;
use super::relay::Leg;
use super::service::{Choice, Identity, Member, Service};
use super::session::{Session, Snapshot};
use crate::trace::{CodeFiles, Findings, Sampled, counted};
use crate::units;

/// Between copies of the ledgers, and between looks for new processes.
const TICK: Duration = Duration::from_millis(250);
/// On a large machine, the rest after such a round is this many times as long as the round.
const REST: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(2);
const LONGEST_DELAY: Duration = Duration::from_secs(30);

pub struct Sampling {
    service: Service,
    mode: Mode,
    ends_at: Option<Instant>,
    next_round: Instant,
    interruptions: Arc<SignalFd>,
    sessions: Vec<(Member, Session)>,
    /// Each with whether its process ended first.
    past: Vec<(Member, Snapshot, bool)>,
    outsiders: BTreeMap<Identity, Outsider>,
    /// Processes that were seen, and ended before their turn.
    fleeting: u64,
    remarks: Vec<String>,
}

/// A member without a session. It is tried again at ever longer intervals, since it may yet run another
/// program or reach a place where it can answer.
struct Outsider {
    member: Member,
    excuse: Excuse,
    due: Instant,
    delay: Duration,
    /// Its processor time at the last try.
    worked: u64,
    attempt: Option<Leg<Result<Session>>>,
}

#[derive(PartialEq)]
enum Excuse {
    New,
    /// Its last session has ended. It may have run another program, as some do to reload.
    Dropped,
    Missing(Missing),
    Refusal(String),
}

impl Excuse {
    fn of(error: &Error) -> Self {
        Missing::of(error).map_or_else(|| Self::Refusal(format!("{error:#}")), Self::Missing)
    }
}

impl Outsider {
    /// Its first try comes a round later. That passes over the child that is about to run another
    /// program, which after `vfork` would answer with its parent's memory.
    fn new(member: Member, excuse: Excuse) -> Self {
        Self {
            worked: member.worked,
            attempt: None,
            member,
            excuse,
            due: Instant::now() + TICK,
            delay: TICK,
        }
    }

    /// One that stays idle has leaked nothing since it refused, and each try would disturb its wait.
    fn is_due(&self) -> bool {
        let is_idle = self.member.worked <= self.worked + 1;
        let is_pointless = is_idle && matches!(self.excuse, Excuse::Refusal(_));
        self.attempt.is_none() && has_come(Some(self.due)) && !is_pointless
    }
}

impl Sampling {
    /// Without a `length`, it lasts until the command is interrupted.
    pub fn begin(choice: &Choice, mode: Mode, length: Option<Duration>) -> Result<Self> {
        // Each session takes up to three descriptors.
        let _ = getrlimit(RLIMIT_NOFILE).and_then(|(_, most)| setrlimit(RLIMIT_NOFILE, most, most));
        let mut service = Service::find(choice)?;
        service.check_ids()?;
        let signals = SigSet::from_iter([SIGINT, SIGTERM]);
        signals.thread_block()?;
        let interruptions = Arc::new(SignalFd::with_flags(
            &signals,
            SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK,
        )?);
        let signals = interruptions.clone();
        let survey = service.survey(move |process| {
            ensure!(
                !is_readable(&signals, Duration::ZERO),
                "interrupted before {process}"
            );
            Session::begin(process, mode)
        })?;
        let how_long = length.map_or("until interrupted".into(), |length| {
            format!("for {}", units::duration(length.as_secs_f64()))
        });
        let who = match &survey.answers[..] {
            [(member, _)] => member.to_string(),
            all => counted(all.len() as u64, "process"),
        };
        say(format_args!("sampling {who} {how_long}"));
        survey.complain();
        let remarks = Vec::from_iter(service.hint().map(|hint| format!("Note that {hint}.")));
        remarks.iter().for_each(say);
        let plain = survey
            .plain
            .into_iter()
            .map(|it| (it, Excuse::Missing(Missing::Library)));
        let failed = survey
            .failures
            .into_iter()
            .filter_map(|(member, error)| Some((member?, Excuse::Refusal(format!("{error:#}")))));
        let outsiders = plain
            .chain(failed)
            .map(|(it, excuse)| Outsider::new(it, excuse));
        Ok(Self {
            service,
            mode,
            ends_at: length.and_then(|length| Instant::now().checked_add(length)),
            next_round: Instant::now() + TICK,
            interruptions,
            sessions: survey.answers,
            past: Vec::new(),
            outsiders: outsiders.map(|it| (it.member.identity(), it)).collect(),
            fleeting: 0,
            remarks,
        })
    }

    /// Tells whether the sampling has ended, or gives `false` after `patience`.
    pub fn wait(&mut self, patience: Option<Duration>) -> Result<bool> {
        let deadline = patience.and_then(|patience| Instant::now().checked_add(patience));
        loop {
            let times = [deadline, self.ends_at].into_iter().flatten();
            let next = times.fold(self.next_round, Instant::min);
            let rest = next.saturating_duration_since(Instant::now());
            is_readable(&self.interruptions, rest);
            if self.interruptions.read_signal()?.is_some() || has_come(self.ends_at) {
                // A second interruption ends the command.
                SigSet::from_iter([SIGINT, SIGTERM]).thread_unblock()?;
                self.finish();
                return Ok(true);
            }
            let started = Instant::now();
            self.copy();
            if !self.service.is_single {
                self.look_for_members()?;
            }
            self.next_round = Instant::now() + (REST * started.elapsed()).clamp(TICK, LONGEST_REST);
            self.try_outsiders();
            if self.is_deserted() {
                return Ok(true);
            }
            if has_come(deadline) {
                return Ok(false);
            }
        }
    }

    fn copy(&mut self) {
        for (member, mut session) in mem::take(&mut self.sessions) {
            match session.copy() {
                Ok(()) => self.sessions.push((member, session)),
                failure => {
                    self.retire(member.clone(), session.end(), failure);
                    let outsider = Outsider::new(member, Excuse::Dropped);
                    if !self.service.is_single {
                        self.outsiders.insert(outsider.member.identity(), outsider);
                    }
                }
            }
        }
    }

    fn finish(&mut self) {
        let judge = |(member, mut session): (Member, Session)| {
            (member, Leg::run(move || (session.judge(), session.end())))
        };
        let mut legs = Vec::from_iter(self.sessions.drain(..).map(judge));
        self.admit(|_| true);
        legs.extend(self.sessions.drain(..).map(judge));
        for (member, leg) in legs {
            let (outcome, snapshot) = leg.result();
            self.retire(member, snapshot, outcome);
        }
    }

    fn retire(&mut self, member: Member, snapshot: Snapshot, outcome: Result<()>) {
        let has_ended = outcome.as_ref().is_err_and(|it| Missing::of(it).is_some());
        if let Some(error) = outcome
            .err()
            .filter(|_| self.service.is_single || !has_ended)
        {
            say(format_args!("{error:#}, so this is what was known before"));
        }
        self.past.push((member, snapshot, has_ended));
    }

    fn look_for_members(&mut self) -> Result<()> {
        let members = self.service.members()?;
        let present = HashSet::<_>::from_iter(members.iter().map(Member::identity));
        self.outsiders.retain(|identity, outsider| {
            let is_present = present.contains(identity);
            self.fleeting += u64::from(
                !is_present && outsider.attempt.is_none() && outsider.excuse == Excuse::New,
            );
            is_present
                || outsider.attempt.is_some()
                || matches!(outsider.excuse, Excuse::Refusal(_))
        });
        let sampled = HashSet::<_>::from_iter(self.sessions.iter().map(|it| it.0.identity()));
        for member in members
            .into_iter()
            .filter(|it| !sampled.contains(&it.identity()))
        {
            let outsider = self.outsiders.entry(member.identity());
            outsider
                .and_modify(|it| it.member = member.clone())
                .or_insert_with(|| Outsider::new(member, Excuse::New));
        }
        Ok(())
    }

    /// As many as there is time for before the next round, and at least one.
    fn try_outsiders(&mut self) {
        let mut due = Vec::from_iter(self.outsiders.values_mut().filter(|it| it.is_due()));
        due.sort_by_key(|it| it.due);
        for outsider in due {
            let mode = self.mode;
            outsider.attempt = Some(outsider.member.attempt(move |it| Session::begin(it, mode)));
            if has_come(Some(self.next_round)) {
                break;
            }
        }
        self.admit(Leg::is_over);
    }

    /// Takes the results of the attempts that are `ready`.
    fn admit(&mut self, ready: fn(&Leg<Result<Session>>) -> bool) {
        self.outsiders.retain(|_, outsider| {
            let excuse = match outsider.attempt.take_if(|it| ready(it)).map(Leg::result) {
                None => return true,
                Some(Err(error)) => Excuse::of(&error),
                Some(Ok(session)) => {
                    self.sessions.push((outsider.member.clone(), session));
                    return false;
                }
            };
            let is_gone = excuse == Excuse::Missing(Missing::Process);
            self.fleeting += u64::from(is_gone && outsider.excuse == Excuse::New);
            if !is_gone || !matches!(outsider.excuse, Excuse::Refusal(_)) {
                outsider.excuse = excuse;
            }
            outsider.delay = (2 * outsider.delay).min(LONGEST_DELAY);
            outsider.due = Instant::now() + outsider.delay;
            outsider.worked = outsider.member.worked;
            true
        });
    }

    /// A unit never is, since it may be started again.
    fn is_deserted(&self) -> bool {
        let may_come = |it: &Outsider| it.attempt.is_some() || it.member.is_alive();
        self.sessions.is_empty()
            && self.service.unit_name().is_none()
            && !self.outsiders.values().any(may_come)
    }

    /// Over all processes, as last copied.
    pub fn findings(&self) -> Result<Findings> {
        let current = self
            .sessions
            .iter()
            .map(|it| (&it.0, &it.1.snapshot, false));
        let mut copies =
            Vec::from_iter(current.chain(self.past.iter().map(|it| (&it.0, &it.1, it.2))));
        copies.sort_by_key(|it| it.0.identity());
        let (mut all, mut damage) = (None::<Findings>, Vec::new());
        for (member, copy, has_ended) in copies {
            let mut findings = match Findings::from_copy(&copy.words()) {
                Ok(findings) => findings,
                Err(error) => {
                    damage.push(error.context(member.to_string()));
                    continue;
                }
            };
            if !self.service.is_single {
                let row = Sampled::new(member.id, &member.name, copy.age, has_ended, &findings);
                findings.sampled.push(row);
            }
            match &mut all {
                Some(all) => all.absorb(findings),
                None => all = Some(findings),
            }
        }
        let mut all = all.ok_or_else(|| damage.swap_remove(0))?;
        all.remarks
            .extend(damage.iter().map(|error| format!("{error:#}.")));
        all.remarks.extend(self.omissions());
        all.remarks.extend_from_slice(&self.remarks);
        Ok(all)
    }

    /// Sentences on the processes that were not sampled.
    fn omissions(&self) -> Vec<String> {
        let (mut sentences, mut plain) = (Vec::new(), Vec::new());
        for outsider in self.outsiders.values() {
            match &outsider.excuse {
                Excuse::Refusal(cause) => sentences.push(format!("Not sampled: {cause}.")),
                Excuse::Missing(Missing::Library) => plain.push(outsider.member.clone()),
                _ => {}
            }
        }
        sentences.extend(Member::lack_library(&plain).map(|it| format!("Not sampled: {it}.")));
        if self.fleeting > 0 {
            let count = counted(self.fleeting, "process");
            sentences.push(format!(
                "Not sampled: at least {count} that ended within moments."
            ));
        }
        sentences
    }

    /// The command line of the oldest process.
    pub fn command(&self) -> Vec<OsString> {
        self.sessions
            .first()
            .map_or(Vec::new(), |it| it.1.command())
    }

    /// Workers mostly have their master's files.
    pub fn code_files(&self) -> CodeFiles {
        let mut each = self.sessions.iter().map(|it| it.1.code_files());
        let mut all = each.next().unwrap_or_default();
        for (path, file) in each.flat_map(|it| it.open) {
            if all.open.iter().all(|it| it.0 != path) {
                all.open.push((path, file));
            }
        }
        all
    }
}

fn has_come(time: Option<Instant>) -> bool {
    time.is_some_and(|time| time <= Instant::now())
}

fn is_readable(signals: &SignalFd, patience: Duration) -> bool {
    let mut signals = [PollFd::new(signals.as_fd(), PollFlags::POLLIN)];
    ppoll(&mut signals, Some(patience.into()), None) == Ok(1)
}

fn say(words: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "cgc leaks: {words}");
}
