//! Limits that control groups put on this process, in either version of the interface.

use super::file::File;
use crate::base::text::{Text, number, words};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub memory_bytes: Option<usize>,
    /// The processor quota, rounded down to whole processors but at least one.
    pub processors: Option<usize>,
}

/// The tightest limits of the process's groups and their ancestors.
pub fn limits() -> Limits {
    limits_under(c"/proc/self/cgroup", b"/sys/fs/cgroup")
}

/// Whether the process may belong to a service of systemd's.
pub fn may_be_in_service() -> bool {
    let mut found = false;
    let outcome = File::open(c"/proc/self/cgroup").and_then(|membership| {
        membership.for_each_line(|line| {
            found |= names_service(line);
            Ok(())
        })
    });
    found || outcome.is_err()
}

/// The innermost unit counts: a container is a scope, which may lie inside a user's service.
fn names_service(group: &[u8]) -> bool {
    let mut names = group.rsplit(|&byte| byte == b'/');
    let unit = names.find(|name| name.ends_with(b".service") || name.ends_with(b".scope"));
    unit.is_some_and(|name| name.ends_with(b".service"))
}

fn limits_under(membership: &core::ffi::CStr, mount: &[u8]) -> Limits {
    let mut limits = Limits::default();
    let Ok(membership) = File::open(membership) else {
        return limits;
    };
    let _ = membership.for_each_line(|line| {
        let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
        if let (Some(controllers), Some(group)) = (fields.next(), fields.next()) {
            // Inside a container only some tail of the path exists, so every ancestor is tried.
            let cuts = (0..group.len())
                .filter(|&at| group[at] == b'/')
                .chain([group.len()]);
            cuts.for_each(|cut| limits.tighten(mount, controllers, &group[..cut]));
        }
        Ok(())
    });
    limits
}

impl Limits {
    fn tighten(&mut self, mount: &[u8], controllers: &[u8], group: &[u8]) {
        let read =
            |name: &str| numbers_in(&[mount, b"/", controllers, group, b"/", name.as_bytes()]);
        let has = |name: &[u8]| {
            controllers
                .split(|&byte| byte == b',')
                .any(|other| other == name)
        };
        let lower = |limit: &mut Option<usize>, other: Option<usize>| {
            *limit = limit.iter().copied().chain(other).min();
        };
        let share = |[quota, period]: [Option<usize>; 2]| Some(quota?.checked_div(period?)?.max(1));
        if controllers.is_empty() {
            lower(&mut self.memory_bytes, read("memory.max")[0]);
            lower(&mut self.memory_bytes, read("memory.high")[0]);
            lower(&mut self.processors, share(read("cpu.max")));
        }
        if has(b"memory") {
            // The first version spells "no limit" as a vast number.
            let limit = read("memory.limit_in_bytes")[0].filter(|&bytes| bytes < 1 << 60);
            lower(&mut self.memory_bytes, limit);
        }
        if has(b"cpu") {
            lower(
                &mut self.processors,
                share([read("cpu.cfs_quota_us")[0], read("cpu.cfs_period_us")[0]]),
            );
        }
    }
}

/// The first two words of the file whose path is `parts` joined, where they are numbers.
fn numbers_in(parts: &[&[u8]]) -> [Option<usize>; 2] {
    let mut path = Text::<1024>::new();
    let mut contents = [0; 64];
    let len = match parts.iter().all(|part| path.push(part)) {
        true => File::open(path.as_c_str())
            .and_then(|file| file.read(&mut contents))
            .unwrap_or(0),
        false => 0,
    };
    let mut words = words(&contents[..len]).map(|word| number(word, 10));
    [words.next().flatten(), words.next().flatten()]
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::ffi::CString;
    use std::fs;
    use std::os::unix::ffi::OsStrExt;

    fn limits_with(files: &[(&str, &str)]) -> Limits {
        let root = tempfile::tempdir().unwrap();
        for (name, contents) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, contents).unwrap();
        }
        let membership = CString::new(root.path().join("self").as_os_str().as_bytes()).unwrap();
        limits_under(&membership, root.path().as_os_str().as_bytes())
    }

    #[test]
    fn a_container_is_no_service() {
        assert!(names_service(b"0::/system.slice/app.service/workers"));
        assert!(!names_service(b"0::/user@1.service/libpod-1.scope/main"));
        assert!(!names_service(b"0::/"));
    }

    #[test]
    fn an_ancestor_can_be_tighter() {
        let limits = limits_with(&[
            ("self", "0::/a b/c:d\n"),
            ("a b/memory.max", "1000\n"),
            ("a b/c:d/memory.max", "max\n"),
            ("a b/c:d/cpu.max", "250000 100000\n"),
            ("cpu.max", "max 100000\n"),
        ]);
        assert_eq!(
            limits,
            Limits {
                memory_bytes: Some(1000),
                processors: Some(2)
            }
        );
    }

    #[test]
    fn the_first_version_has_a_tree_for_each_controller() {
        let limits = limits_with(&[
            ("self", "4:memory:/not/mounted\n2:cpu,cpuacct:/\n"),
            ("memory/memory.limit_in_bytes", "4096\n"),
            ("cpu,cpuacct/cpu.cfs_quota_us", "-1\n"),
            ("cpu,cpuacct/cpu.cfs_period_us", "100000\n"),
        ]);
        assert_eq!(
            limits,
            Limits {
                memory_bytes: Some(4096),
                processors: None
            }
        );
    }
}
