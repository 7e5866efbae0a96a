//! Notices a command that only hands the work to a process which is not its descendant, as
//! `apachectl start` does to systemd. Nothing of that work is tracked.

use std::collections::BTreeSet;
use std::time::Duration;

use cgc_abi::ledger::topic;
use procfs::process::{FDTarget, Process, all_processes};

use super::{Ending, Findings, printable};

/// The programs by which a service manager or a container engine is asked to start something.
#[rustfmt::skip]
const CLIENTS: &[&str] = &[
    "systemctl", "systemd-run", "machinectl", "initctl", "supervisorctl", "sv", "s6-svc", "s6-rc",
    "monit", "docker", "docker-compose", "kubectl",
];
/// If the tracked processes worked for longer, they are taken to be what the user meant.
const OWN_WORK: Duration = Duration::from_secs(1);
/// If they lived for longer, they were another instance of a daemon, and not its clients.
const OWN_LIFE: Duration = Duration::from_secs(10);
/// Unrelated programs share these names, with or without a version.
const INTERPRETERS: &[&str] = &[
    "sh", "bash", "python", "perl", "ruby", "node", "php", "java", "lua",
];
/// The kernel keeps only the start of a name.
const NAME_BYTES: usize = 15;

pub struct Handover {
    pub program: String,
    /// A process of that program which was there all along, unless the program is a client.
    daemon: Option<i32>,
}

impl Handover {
    /// `helpers` are the names that the user gave.
    pub fn all(findings: &Findings, ending: &Ending, helpers: &[String]) -> Vec<Self> {
        if findings.worked >= OWN_WORK {
            return Vec::new();
        }
        let programs = findings.notes.ever_on(topic::RUNNING).map(|it| &it.program);
        let programs = BTreeSet::from_iter(programs.filter(|it| !helpers.contains(it)));
        let daemons = Vec::from_iter(
            (ending.length < OWN_LIFE)
                .then(daemons)
                .into_iter()
                .flatten(),
        );
        let handover = |program: &String| {
            let name = program.get(..NAME_BYTES).unwrap_or(program);
            let is_client = CLIENTS.contains(&name);
            let mut namesakes = daemons.iter().filter(|it| !is_client && it.0 == name);
            let daemon = namesakes.find(|it| has_socket(&it.1)).map(|it| it.1.pid);
            (is_client || daemon.is_some()).then(|| Self {
                program: printable(program),
                daemon,
            })
        };
        programs.into_iter().filter_map(handover).collect()
    }

    /// A sentence.
    pub fn describe(&self) -> String {
        let program = &self.program;
        match self.daemon {
            None => format!(
                "Little ran here, and `{program}` may have handed the work to a service manager, whose\n\
                 processes are not tracked. Run the service's own command, as in its unit's ExecStart."
            ),
            Some(id) => format!(
                "Little ran here, and `{program}` may have left the work to its daemon, process {id},\n\
                 which is not tracked. Stop that, and start it under this command."
            ),
        }
    }
}

/// The processes that have no terminal and belong to a service manager, each with its name. The
/// command's own ancestors are not what it hands work to.
fn daemons() -> Vec<(String, Process)> {
    let stat = |id| Process::new(id).and_then(|it| it.stat()).ok();
    let own = stat(std::process::id() as i32);
    let ancestors = Vec::from_iter(std::iter::successors(own, |it| stat(it.ppid)).map(|it| it.pid));
    let is_manager = |id| id == 1 || stat(id).is_some_and(|it| it.comm == "systemd");
    let daemon = |process: Process| {
        let it = process.stat().ok()?;
        let stem = it
            .comm
            .trim_end_matches(|it: char| it == '.' || it.is_ascii_digit());
        (it.tty_nr == 0
            && !INTERPRETERS.contains(&stem)
            && !ancestors.contains(&it.pid)
            && is_manager(it.ppid))
        .then_some((it.comm, process))
    };
    let all = all_processes().into_iter().flatten().flatten();
    all.filter_map(daemon).collect()
}

/// A process that was merely left behind has none but its standard streams.
fn has_socket(process: &Process) -> bool {
    let mut open = process.fd().into_iter().flatten().flatten();
    open.any(|it| it.fd > 2 && matches!(it.target, FDTarget::Socket(_)))
}
