//! The processes that still run, as they are now. A program that grows outside the heap brings no
//! collection about, so its log says nothing of that until it exits.

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use procfs::process::{Process as Entry, all_processes};
use procfs::{Current, Uptime, page_size, ticks_per_second};

use super::is_same_file;
use crate::attach::{Figure, Process, since_1970};

/// A process that is stuck in the kernel must not cost the report.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Present {
    /// As the command sees it, and as the process does in its container.
    pub id: i32,
    pub own_id: u32,
    /// In seconds since the Unix epoch.
    pub started: f64,
    pub seen: f64,
    /// Whether its `CGC_STATS` names one of the logs.
    pub writes_log: bool,
    pub heap_bytes: u64,
    pub spilled_bytes: u64,
    pub peak_heap_bytes: u64,
    pub private_bytes: u64,
}

/// Those that have the library and a log, and that the user may ask.
pub fn all(logs: &[PathBuf]) -> Vec<Present> {
    let (logs, (sender, found)) = (logs.to_vec(), mpsc::channel());
    let _ = thread::Builder::new().spawn(move || {
        let entries = all_processes().into_iter().flatten().flatten();
        (entries.filter_map(|it| Present::of(&it, &logs))).try_for_each(|it| sender.send(it))
    });
    std::iter::from_fn(|| found.recv_timeout(PATIENCE).ok()).collect()
}

impl Present {
    fn of(entry: &Entry, logs: &[PathBuf]) -> Option<Self> {
        let folder = PathBuf::from(format!("/proc/{}", entry.pid));
        let maps = fs::read(folder.join("maps")).ok()?;
        String::from_utf8_lossy(&maps).find("libcgc.")?;
        let status = Process::open(entry.pid).ok()?.counters().ok()?;
        let ids = entry.status().ok()?.nstgid.unwrap_or_default();
        let own_id = ids.last().map_or(entry.pid, |&it| it) as u32;
        let log = log_of(&folder, status.settings.get("stats")?.as_str()?, own_id);

        let (pages, seen) = (entry.statm().ok()?, since_1970().as_secs_f64());
        let since_boot = entry.stat().ok()?.starttime as f64 / ticks_per_second() as f64;
        Some(Self {
            id: entry.pid,
            own_id,
            started: seen - Uptime::current().ok()?.uptime + since_boot,
            seen,
            writes_log: logs.iter().any(|it| is_same_file(&log, it)),
            heap_bytes: status.get(Figure::Heap),
            spilled_bytes: status.get(Figure::Spilled),
            peak_heap_bytes: status.get(Figure::PeakHeap),
            private_bytes: pages.resident.saturating_sub(pages.shared) * page_size(),
        })
    }
}

/// The way to the file that a process's `CGC_STATS` names.
fn log_of(folder: &Path, pattern: &str, own_id: u32) -> PathBuf {
    let parts = pattern.split("%%");
    let name = Vec::from_iter(parts.map(|it| it.replace("%p", &own_id.to_string()))).join("%");
    match name.strip_prefix('/') {
        Some(_) => folder.join("root").join(name.trim_start_matches('/')),
        None => folder.join("cwd").join(name),
    }
}
