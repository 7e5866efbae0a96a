//! Finding the control group of a systemd unit, which holds its processes however they were started.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail, ensure};
use procfs::process::{Process, all_processes};

use crate::trace::printable;

/// The kinds of unit that can have processes.
const KINDS: [&str; 6] = ["service", "scope", "slice", "socket", "mount", "swap"];

pub struct Unit {
    pub name: String,
    group: PathBuf,
}

impl Unit {
    /// systemd knows the aliases. Where it cannot be asked, and for a user's units, the name of the
    /// group has to do.
    pub fn find(given: &str) -> Result<Self> {
        let name = match given.rsplit_once('.') {
            Some((_, kind)) if KINDS.contains(&kind) => given.to_owned(),
            _ => format!("{given}.service"),
        };
        let processes = all_processes()?.flatten();
        let groups = BTreeSet::from_iter(processes.filter_map(|it| group_of(&it)));
        let group = choose(&name, ask_systemd(&name), &groups)?;
        Ok(Self { name, group })
    }

    pub fn holds(&self, process: &Process) -> bool {
        group_of(process).is_some_and(|group| group.starts_with(&self.group))
    }
}

/// In the hierarchy that systemd keeps its units in.
fn group_of(process: &Process) -> Option<PathBuf> {
    let groups = process.cgroups().ok()?.0;
    let named = (groups.iter()).find(|it| it.controllers.iter().any(|it| it == "name=systemd"));
    let named = named.filter(|it| it.pathname != "/");
    let group = named.or_else(|| groups.iter().find(|it| it.hierarchy == 0))?;
    Some(PathBuf::from(&group.pathname))
}

/// `None` if it does not know the unit, and an empty path if that is not running.
fn ask_systemd(name: &str) -> Option<PathBuf> {
    let mut command = Command::new("systemctl");
    command.args(["show", "-p", "LoadState", "-p", "ControlGroup", "--", name]);
    let answer = String::from_utf8(command.output().ok()?.stdout).ok()?;
    let value = |key: &str| answer.lines().find_map(|line| line.strip_prefix(key));
    let is_known = value("LoadState=") != Some("not-found");
    value("ControlGroup=").filter(|_| is_known).map(Into::into)
}

/// `groups` are those that have processes.
fn choose(name: &str, told: Option<PathBuf>, groups: &BTreeSet<PathBuf>) -> Result<PathBuf> {
    let units = BTreeSet::from_iter(groups.iter().flat_map(|it| it.ancestors()).filter(is_unit));
    let found: Vec<&Path> = match &told {
        Some(group) if group.has_root() && groups.iter().any(|it| it.starts_with(group)) => {
            vec![group]
        }
        Some(_) => Vec::new(),
        None => Vec::from_iter(units.iter().copied().filter(|it| last_name(it) == name)),
    };
    let shown = printable(name);
    let list = |words: Vec<&str>| printable(&words.join(", "));
    if let [group] = found[..] {
        return Ok(group.into());
    }
    ensure!(
        found.is_empty(),
        "several units are called {shown}: {}; name one's main process, with --children",
        list(found.iter().filter_map(|it| it.to_str()).collect())
    );
    // Debian's postgresql.service only starts postgresql@15-main.service.
    let stem = name.rsplit_once('.').map_or(name, |it| it.0);
    let names = units.iter().map(|it| last_name(it));
    let alike = Vec::from_iter(names.filter(|it| it.contains(stem) && !it.ends_with(".slice")));
    match alike.is_empty() {
        true => bail!("there is no running unit {shown}"),
        false => bail!("{shown} has no processes; did you mean {}?", list(alike)),
    }
}

fn last_name(group: &Path) -> &str {
    group.file_name().and_then(|it| it.to_str()).unwrap_or("")
}

/// Whether a group is one of this machine's units, and not one inside a service or a container.
fn is_unit(group: &&Path) -> bool {
    let mut parents = group.ancestors().skip(1).map(last_name);
    parents.all(|it| it.is_empty() || it.ends_with(".slice") || it.starts_with("user@"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(name: &str, told: Option<&str>) -> String {
        let groups = [
            "/system.slice/web.service/workers",
            "/system.slice/web.service2",
            "/system.slice/system-db.slice/db@15-main.service",
            "/machine.slice/guest.scope/system.slice/web.service",
            "/machine.slice/guest.scope/system.slice/mail.service",
            "/user.slice/user-7.slice/user@7.service/app.slice/sync.service",
            "/user.slice/user-7.slice/user@7.service/app.slice/bus.service",
            "/user.slice/user-8.slice/user@8.service/app.slice/bus.service",
        ];
        match choose(name, told.map(Into::into), &groups.map(Into::into).into()) {
            Ok(group) => group.display().to_string(),
            Err(error) => error.to_string(),
        }
    }

    #[test]
    fn takes_systemd_s_word_for_an_alias_and_for_a_stopped_unit() {
        let web = "/system.slice/web.service";
        assert_eq!(group("httpd.service", Some(web)), web);
        assert!(!group("sync.service", Some("")).starts_with('/'));
        assert!(group("db.service", Some("")).ends_with("mean db@15-main.service?"));
    }

    #[test]
    fn goes_by_names_without_systemd_but_never_into_a_container() {
        assert_eq!(group("web.service", None), "/system.slice/web.service");
        assert!(group("sync.service", None).starts_with("/user.slice"));
        assert!(group("mail.service", None).contains("no running unit"));
        assert!(group("bus.service", None).contains("several units"));
    }
}
