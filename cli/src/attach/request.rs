//! Asking a process to do something, and waiting for its answer.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use cgc_abi::panel::{Figure, Request, outcome, word};
use nix::fcntl::{Flock, FlockArg};

use super::process::{Panel, Process};
use super::relay;
use super::status::Status;
use super::threads::{Fields, RUNNING, Thread};
use super::visit;
use super::watchdog::{READ_PATIENCE, within};

const POLL: Duration = Duration::from_millis(2);
/// How long a process has to pick a request up by itself, and then between visits.
const VISIT_INTERVAL: Duration = Duration::from_millis(20);
/// How long it may do nothing about a request before the next process is asked.
const HEAD_START: Duration = Duration::from_millis(100);
/// How long it may take to pick a request up, and to carry it out.
const PATIENCE: Duration = Duration::from_secs(3);
const WORK_PATIENCE: Duration = Duration::from_secs(30);
/// How long other commands may take before it is this one's turn.
const TURN_PATIENCE: Duration = Duration::from_secs(8);

pub struct Answer {
    /// The request with its ticket.
    pub(super) request: u64,
    pub reclaimed_bytes: u64,
    pub heap_bytes_before: u64,
    pub pause: Duration,
    pub status: Status,
}

/// Held by one command at a time. The kernel lets go if that is killed.
pub(super) struct Turn {
    _locks: Vec<Flock<File>>,
}

impl Process {
    pub fn ask(&self, request: Request) -> Result<Answer> {
        within(TURN_PATIENCE + WORK_PATIENCE + READ_PATIENCE, self, || {
            self.ask_in_turn(request).map_err(|error| self.blame(error))
        })
    }

    fn ask_in_turn(&self, request: Request) -> Result<Answer> {
        let _turn = self
            .take_turn("mem", TURN_PATIENCE)?
            .with_context(|| format!("another command is still waiting for {self}"))?;
        self.check_that_it_can_collect()?;
        let request = RandomState::new().hash_one(self.id) << 8 | request as u64;
        self.set(word::REQUEST, request)?;
        let panel = self
            .await_answer(request)
            .inspect_err(|_| _ = self.set(word::REQUEST, 0))?;
        let status = self.counters()?;
        match panel[word::OUTCOME] {
            outcome::DONE => Ok(Answer {
                request,
                reclaimed_bytes: panel[word::RECLAIMED_BYTES],
                heap_bytes_before: panel[word::HEAP_BYTES_BEFORE],
                pause: Duration::from_nanos(panel[word::PAUSE_NS]),
                status,
            }),
            outcome::ALREADY_TRACED => {
                bail!("{self} was started by cgc check or cgc leaks, which tracks it")
            }
            outcome::NO_MEMORY => bail!("{self} has no memory left for samples"),
            _ => bail!(
                "{self} cannot collect while {}",
                status
                    .cause
                    .as_deref()
                    .unwrap_or("it cannot see everything")
            ),
        }
    }

    /// Locks one of the process's files in /proc that only its debuggers can open. A container has
    /// a /proc of its own, in which a command that runs there would lock another file.
    pub(super) fn take_turn(&self, name: &str, patience: Duration) -> Result<Option<Turn>> {
        let open = |folder: &Path| crate::regular_file::open(folder.join(name));
        let outer = open(&self.folder).with_context(|| format!("{self} has ended"))?;
        let fields = Fields::read(&self.folder).unwrap_or_default();
        let inner_id = fields
            .text("NStgid")
            .split_whitespace()
            .last()
            .unwrap_or_default();
        let device = |file: &File| file.metadata().map(|it| it.dev()).ok();
        let inner = open(&self.folder.join("root/proc").join(inner_id)).ok();
        let inner = inner.filter(|inner| device(inner) != device(&outer));

        let (started, mut locks) = (Instant::now(), Vec::new());
        for mut file in [outer].into_iter().chain(inner) {
            locks.push(loop {
                match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
                    Ok(lock) => break lock,
                    Err(_) if started.elapsed() >= patience => return Ok(None),
                    Err((same, _)) => file = same,
                }
                relay::hand_on();
                sleep(POLL);
            });
        }
        Ok(Some(Turn { _locks: locks }))
    }

    fn check_that_it_can_collect(&self) -> Result<()> {
        let (status, threads) = (self.counters()?, Thread::all(self.id));
        if let Some(obstacle) = status.obstacle {
            let remedy = if status.is_disabled() {
                "; run cgc enable first"
            } else {
                ""
            };
            bail!("{self} cannot collect while {obstacle}{remedy}");
        }
        ensure!(
            !threads.iter().any(Thread::is_stopped),
            "{self} is stopped; continue it first"
        );
        ensure!(
            !self.is_frozen(),
            "{self} is frozen, as in a paused container; thaw it first"
        );
        let filters = threads.iter().map(|it| it.fields.filters()).max();
        ensure!(
            self.has_inherited(
                filters
                    .unwrap_or(0)
                    .saturating_sub(status.get(Figure::SeenFilters))
            ),
            "{self} has a seccomp filter that the library has not seen, and that may kill it for \
             the collector's system calls"
        );
        Ok(())
    }

    fn groups(&self) -> String {
        fs::read_to_string(self.folder.join("cgroup")).unwrap_or_default()
    }

    fn is_frozen(&self) -> bool {
        let groups = self.groups();
        let unified = groups.lines().find_map(|line| line.strip_prefix("0::"));
        let events = unified.and_then(|path| {
            let file = crate::regular_file::open(format!("/sys/fs/cgroup{path}/cgroup.events"));
            file.and_then(std::io::read_to_string).ok()
        });
        events.is_some_and(|events| events.lines().any(|line| line == "frozen 1"))
    }

    /// Whether so many filters are those of its parent, its container or its service manager.
    fn has_inherited(&self, filters: u64) -> bool {
        let own = Fields::read(&self.folder).unwrap_or_default();
        let parent = Fields::read(format!("/proc/{}", own.text("PPid")).as_ref());
        let depth = |fields: &Fields| fields.text("NStgid").split_whitespace().count();
        parent.is_none_or(|parent| {
            filters <= parent.filters()
                || depth(&parent) < depth(&own)
                || parent.text("Name") == "systemd"
                    && self.groups().lines().any(|it| it.ends_with(".service"))
        })
    }

    fn await_answer(&self, request: u64) -> Result<Panel> {
        let started = Instant::now();
        let (mut last_visit, mut last_work) = (started, started);
        let mut visits = Visits::default();
        loop {
            let panel = self.panel()?;
            if panel[word::ANSWERED] == request {
                return self.panel();
            }
            if panel[word::SERVING] != 0 {
                last_work = Instant::now();
                let is_stopped = || Thread::all(self.id).iter().any(Thread::is_stopped);
                ensure!(
                    started.elapsed() < PATIENCE
                        || started.elapsed() < WORK_PATIENCE && !is_stopped(),
                    "{self} has begun to collect and not finished; cgc status will show the result"
                );
                sleep(started.elapsed().min(PATIENCE) / 64);
            } else if last_work.elapsed() > PATIENCE || started.elapsed() > WORK_PATIENCE {
                bail!(
                    "{self} did not answer: it is not allocating, and {}",
                    visits.excuse(self)
                );
            } else if last_visit.elapsed() > VISIT_INTERVAL && visits.make_one(self, &panel) {
                last_visit = Instant::now();
            }
            if last_work.elapsed() > HEAD_START {
                relay::hand_on();
            }
            sleep(POLL);
        }
    }
}

/// A thread, and the stack pointer of its wait or else zero.
type Place = (i32, u64);

/// The attempts to wake a thread for one request.
#[derive(Default)]
struct Visits {
    /// The last one, and the panel's count of declined visits before it.
    last: Option<(Place, u64)>,
    /// Where threads could not work.
    declined: HashSet<Place>,
    /// How often each has been visited. They take turns, since a running thread finds the request
    /// only if it allocates, and some waits are left without an answer.
    turns: HashMap<Place, u32>,
    failure: Option<String>,
}

impl Visits {
    /// Tells whether it tried.
    fn make_one(&mut self, process: &Process, panel: &Panel) -> bool {
        if let Some((place, _)) = self.last.take().filter(|it| it.1 != panel[word::DECLINED]) {
            self.declined.insert(place);
        }
        let threads = Thread::all(process.id);
        let candidates = threads.iter().filter_map(|thread| {
            let rank = thread.rank()?;
            let place = (
                thread.id,
                if rank == RUNNING {
                    0
                } else {
                    thread.wait()?.stack_pointer
                },
            );
            let turns = self.turns.get(&place).copied();
            // While the first thread blocks signals, those for the process go to others.
            let order = (turns, rank == RUNNING, thread.id == process.id, rank);
            (!self.declined.contains(&place)).then_some((order, place))
        });
        let Some((_, place @ (thread, _))) = candidates.min() else {
            return false;
        };
        *self.turns.entry(place).or_default() += 1;
        self.last = Some((place, panel[word::DECLINED]));
        self.failure = visit::make(process, thread)
            .err()
            .map(|error| format!("{error:#}"));
        true
    }

    fn excuse(&mut self, process: &Process) -> String {
        let threads = Thread::all(process.id);
        if threads.iter().any(Thread::is_stopped) {
            "it is stopped".into()
        } else if let Some(tracer) = threads.iter().find_map(Thread::tracer) {
            format!("cannot be woken while process {tracer} is tracing it")
        } else if let Some(failure) = self.failure.take() {
            format!("cannot be woken: {failure}")
        } else if !self.declined.is_empty() {
            "it is not safe to wake: it waits in a signal handler that interrupted cgc, on a small stack, in a coroutine, \
             in a thread that is not glibc's, in code without unwinding tables, \
             or with a signal mask that this kernel does not tell"
                .into()
        } else {
            "no thread is in a wait from which it is safe to wake".into()
        }
    }
}
