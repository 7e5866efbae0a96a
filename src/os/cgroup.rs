//! Limits that control groups put on this process, in either version of the interface.

use super::file::{self, File};
use crate::base::MIB;
use crate::base::text::{Text, number, words};

type Path = Text<512>;
const MOST_GROUPS: usize = 3;

/// A group with a limit on memory, which all processes in and below it share.
#[derive(Clone, Copy)]
pub struct MemoryGroup {
    pub limit: usize,
    folder: Path,
    is_first_version: bool,
}

#[derive(Clone, Copy)]
pub struct Groups {
    /// From the outermost inwards, each tighter than the last.
    memory: [MemoryGroup; MOST_GROUPS],
    count: usize,
    /// The processor quota, rounded down to whole processors but at least one.
    pub processors: Option<usize>,
}

/// The limits of the process's groups and their ancestors, unless no group can be found.
pub fn limits() -> Option<Groups> {
    limits_under(c"/proc/self/cgroup", b"/sys/fs/cgroup")
}

impl MemoryGroup {
    /// What the group uses, less the cached files and the kernel's caches.
    pub fn unevictable(&self) -> Option<usize> {
        let path = |name: &str| join(&[self.folder.as_bytes(), name.as_bytes()]);
        let file = File::open(path("memory.stat")?.as_c_str()).ok()?;
        #[rustfmt::skip]
        let labels = match self.is_first_version {
            true => ["total_rss ", "total_cache ", "total_active_file ", "total_inactive_file ",
                     "-", "-", "-", "-"],
            false => ["anon ", "file ", "active_file ", "inactive_file ",
                      "kernel_stack ", "pagetables ", "sock ", "slab_unreclaimable "],
        };
        let [anonymous, files, active, inactive, kernel @ ..] = file.fields(labels).ok()?;
        // Files in memory and locked pages are on neither list.
        let pinned = files?.saturating_sub(active? + inactive?);
        let kernel = match self.is_first_version {
            // It does not say how much of that is caches, which can grow to fill the group.
            true => numbers_in(&path("memory.kmem.usage_in_bytes")?)[0]
                .map_or(0, |it| it.min(anonymous.unwrap_or(0) / 64 + 4 * MIB)),
            false => kernel.iter().flatten().sum(),
        };
        Some(anonymous? + pinned + kernel)
    }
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

fn limits_under(membership: &core::ffi::CStr, mount: &[u8]) -> Option<Groups> {
    let (mut limits, mut has_found) = (Groups::NONE, false);
    let lines = File::open(membership).ok()?.for_each_line(|line| {
        let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
        if let (Some(controllers), Some(group)) = (fields.next(), fields.next())
            && (controllers.is_empty() || has(controllers, b"memory") || has(controllers, b"cpu"))
        {
            // A container without a namespace for groups has only some tail of the path mounted.
            let group = group.strip_suffix(b"/").unwrap_or(group);
            let mut tails = cuts(group).map(|cut| &group[cut..]);
            let exists = |tail: &&[u8]| {
                join(&[mount, b"/", controllers, tail])
                    .is_some_and(|it| file::identify_path(it.as_c_str()).is_ok())
            };
            if let Some(tail) = tails.find(exists) {
                has_found = true;
                cuts(tail).for_each(|cut| limits.tighten(mount, controllers, &tail[..cut]));
            }
        }
        Ok(())
    });
    (lines.is_ok() && has_found).then_some(limits)
}

/// Where a path can be cut in two.
fn cuts(path: &[u8]) -> impl Iterator<Item = usize> {
    (0..=path.len()).filter(|&at| path.get(at).is_none_or(|&byte| byte == b'/'))
}

fn has(controllers: &[u8], name: &[u8]) -> bool {
    controllers.split(|&byte| byte == b',').any(|it| it == name)
}

impl Groups {
    pub const NONE: Self = Self {
        memory: [MemoryGroup {
            limit: 0,
            folder: Path::new(),
            is_first_version: false,
        }; MOST_GROUPS],
        count: 0,
        processors: None,
    };

    pub fn memory(&self) -> &[MemoryGroup] {
        &self.memory[..self.count]
    }

    fn tighten(&mut self, mount: &[u8], controllers: &[u8], group: &[u8]) {
        let path = |name: &str| join(&[mount, b"/", controllers, group, b"/", name.as_bytes()]);
        let read = |name: &str| path(name).map_or([None; 2], |it| numbers_in(&it));
        let share = |[quota, period]: [Option<usize>; 2]| Some(quota?.checked_div(period?)?.max(1));
        let least = |one: Option<usize>, other: Option<usize>| one.into_iter().chain(other).min();
        let (mut memory, mut processors) = (None, None);
        if controllers.is_empty() {
            memory = least(read("memory.max")[0], read("memory.high")[0]);
            processors = share(read("cpu.max"));
        }
        if has(controllers, b"memory") {
            // The first version spells "no limit" as a vast number.
            memory = read("memory.limit_in_bytes")[0].filter(|&bytes| bytes < 1 << 60);
        }
        if has(controllers, b"cpu") {
            processors = share([read("cpu.cfs_quota_us")[0], read("cpu.cfs_period_us")[0]]);
        }
        self.processors = least(self.processors, processors);
        // An ancestor uses no less, so only a lower limit can leave less room.
        if let Some(limit) = memory.filter(|&it| self.memory().iter().all(|outer| it < outer.limit))
        {
            self.count = (self.count + 1).min(MOST_GROUPS);
            self.memory[self.count - 1] = MemoryGroup {
                limit,
                folder: path("").unwrap_or_default(),
                is_first_version: !controllers.is_empty(),
            };
        }
    }
}

fn join(parts: &[&[u8]]) -> Option<Path> {
    let mut path = Path::new();
    parts.iter().all(|part| path.push(part)).then_some(path)
}

/// The first two words of a file, where they are numbers.
fn numbers_in(path: &Path) -> [Option<usize>; 2] {
    let mut contents = [0; 64];
    let len = File::open(path.as_c_str()).and_then(|file| file.read(&mut contents));
    let mut words = words(&contents[..len.unwrap_or(0)]).map(|word| number(word, 10));
    [words.next().flatten(), words.next().flatten()]
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::ffi::CString;
    use std::fs;
    use std::os::unix::ffi::OsStrExt;
    use std::vec::Vec;

    /// Each group's limit and use, and the processors.
    fn limits_with(files: &[(&str, &str)]) -> (Vec<(usize, Option<usize>)>, Option<usize>) {
        let root = tempfile::tempdir().unwrap();
        for (name, contents) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, contents).unwrap();
        }
        let membership = CString::new(root.path().join("self").as_os_str().as_bytes()).unwrap();
        let limits = limits_under(&membership, root.path().as_os_str().as_bytes()).unwrap();
        let groups = limits.memory().iter();
        let groups = groups.map(|it| (it.limit, it.unevictable()));
        (groups.collect(), limits.processors)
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
        assert_eq!(limits, ([(1000, None)].into(), Some(2)));
    }

    #[test]
    fn the_first_version_has_a_tree_for_each_controller() {
        let limits = limits_with(&[
            ("self", "4:memory:/not/mounted\n2:cpu,cpuacct:/\n"),
            ("memory/memory.limit_in_bytes", "4096\n"),
            ("cpu,cpuacct/cpu.cfs_quota_us", "-1\n"),
            ("cpu,cpuacct/cpu.cfs_period_us", "100000\n"),
        ]);
        assert_eq!(limits, ([(4096, None)].into(), None));
    }

    #[test]
    fn what_can_be_evicted_is_not_in_use() {
        let statistics =
            "anon 100\nfile 500\nsock 3\nfile_mapped 7\ninactive_file 300\nactive_file 150\n";
        let limits = limits_with(&[
            ("self", "0::/a/b\n"),
            ("a/memory.max", "1000\n"),
            ("a/memory.stat", statistics),
            ("a/b/memory.max", "900\n"),
            ("a/b/memory.high", "800\n"),
        ]);
        assert_eq!(limits.0, [(1000, Some(153)), (800, None)]);
    }

    #[test]
    fn a_container_without_a_namespace_has_the_tail_of_the_path() {
        let statistics = "rss 1\ntotal_cache 50\ntotal_rss 20\ntotal_rss_huge 9\n\
                          total_inactive_file 30\ntotal_active_file 15\n";
        let limits = limits_with(&[
            ("self", "4:memory:/docker/1f/app/web\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/app/memory.limit_in_bytes", "4096\n"),
            ("memory/app/memory.stat", statistics),
            ("memory/app/web/memory.limit_in_bytes", "8192\n"),
        ]);
        assert_eq!(limits.0, [(4096, Some(25))]);
    }
}
