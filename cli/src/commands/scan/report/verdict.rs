//! Why the process is this large, how sure that is, and what to do.

use std::cmp::Reverse;

use serde::Serialize;

use super::Report;
use crate::commands::scan::findings::{Findings, Obstacle};
use crate::commands::scan::modules::{Loaded, Modules};
use crate::commands::scan::outside::{Kind, Part};
use crate::commands::scan::target::Facts;
use crate::trace::{counted, printable};
use crate::units::bytes;

/// Under cgc a program gathers this much garbage between collections, so it would gain nothing.
const NOTABLE: u64 = 8 << 20;

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Unreachable,
    Reachable,
    Free,
    Outside,
    #[default]
    Unknown,
}

impl Part {
    pub fn words(&self) -> String {
        let threads = counted(self.count, "thread");
        match self.kind {
            Kind::Anonymous => "anonymous mappings".into(),
            Kind::Sbrk => "taken with sbrk".into(),
            Kind::Stacks => format!("the stacks of {threads}"),
            Kind::EndedStacks => format!("the stacks of {threads} that ended"),
            Kind::Globals => "global variables".into(),
            Kind::Code => "code and constants".into(),
            Kind::Files => "mapped files".into(),
            Kind::Shared => "shared memory".into(),
            Kind::UnreadableHeap => "heap that could not be read".into(),
        }
    }
}

impl Report {
    pub(super) fn sizes(&self) -> [(Verdict, u64); 4] {
        [
            (Verdict::Unreachable, self.unreachable_bytes),
            (Verdict::Reachable, self.reachable_bytes),
            (Verdict::Free, self.free_bytes),
            (Verdict::Outside, self.outside_bytes),
        ]
    }

    /// Sizes, each with what it is. The kinds of mapping follow them.
    pub(super) fn parts(&self) -> Vec<[String; 2]> {
        let words = [
            "unreachable: cgc would reclaim it",
            "reachable: cgc cannot reclaim it",
            "free, but glibc has not given it back",
            "outside the heap",
        ];
        match self.reason {
            Some(_) => vec![[bytes(self.outside_bytes), "by kind of mapping".into()]],
            None => Vec::from_iter(
                self.sizes()
                    .iter()
                    .zip(words)
                    .map(|(it, words)| [bytes(it.1), words.into()]),
            ),
        }
    }

    pub(super) fn judge(&mut self, facts: &Facts, findings: &Findings) {
        let allocator = &findings.allocator;
        let reason = findings.heap.as_ref().err();
        self.reason =
            reason.map(|&obstacle| explain(obstacle, facts, findings, allocator.as_deref()));
        let mut sizes = self.sizes();
        sizes.sort_by_key(|it| Reverse(it.1));
        if self.reason.is_none() {
            self.verdict = sizes[0].0;
        }
        self.notes = self.doubts(facts, findings);
        self.is_estimate = !self.notes.is_empty();
        self.notes.extend(self.stale_words());
        self.headline = self.headline(facts, sizes[0].1);

        let least = (self.total_bytes / 5).max(NOTABLE);
        let notable = sizes
            .iter()
            .filter(|it| it.1 >= least || it.0 == Verdict::Unreachable && it.1 >= NOTABLE);
        let step =
            |it: &(Verdict, u64)| self.next_step(it.0, &findings.modules, allocator.as_deref());
        self.next_steps = notable.map(step).collect();
        if facts.missing_bytes > 0 {
            self.next_steps =
                vec!["Scan the running process, or take a whole core with `gcore`.".into()];
        } else if self.next_steps.is_empty() {
            self.next_steps
                .push("Nothing here is large. Scan again once the process has grown.".into());
        }
    }

    fn headline(&self, facts: &Facts, largest: u64) -> String {
        let uses = if facts.is_core { "used" } else { "uses" };
        let about = if self.is_estimate { "about " } else { "" };
        let opening = format!(
            "{} (process {}) {uses} {about}{}",
            printable(&self.name),
            self.pid,
            bytes(self.total_bytes)
        );
        let share = (100 * u128::from(largest) / u128::from(self.total_bytes.max(1))) as u64;
        let lost = bytes(self.unreachable_bytes);
        let what = match self.verdict {
            Verdict::Unknown => return format!("{opening}, but its heap cannot be read."),
            Verdict::Unreachable => {
                return format!("{opening}, and {share}% of that is leaked: cgc would reclaim it.");
            }
            Verdict::Reachable => "is still reachable",
            Verdict::Free => "is free room that glibc keeps",
            Verdict::Outside => "lies outside the heap",
        };
        let outlook = match self.verdict {
            _ if self.unreachable_bytes >= NOTABLE => {
                format!("cgc would reclaim another part, of {lost}")
            }
            Verdict::Free => "That is no leak, but cgc's allocator may give it back".into(),
            _ => "cgc would reclaim little or nothing of it as it is".into(),
        };
        format!("{opening}, and {share}% of that {what}. {outlook}.")
    }

    /// What makes the figures an estimate.
    fn doubts(&self, facts: &Facts, findings: &Findings) -> Vec<String> {
        let mut doubts = Vec::new();
        let remedy = if facts.may_run {
            " `--stop` gives the exact answer."
        } else {
            ""
        };
        if facts.missing_bytes > 0 {
            doubts.push(format!(
                "The core file is cut off or damaged, so this is a partial answer. Up to {} is missing, \
                 and blocks that only that points to are counted as unreachable.",
                bytes(facts.missing_bytes)
            ));
        }
        let Ok(heap) = &findings.heap else {
            return doubts;
        };
        let unreadable = self
            .outside
            .iter()
            .find(|it| it.kind == Kind::UnreadableHeap);
        if findings.was_busy {
            doubts.push(format!(
                "This is an estimate, because the process ran while it was read.{remedy}"
            ));
        } else if let Some(part) = unreadable {
            doubts.push(format!(
                "This is an estimate, because {} of the heap is damaged, or was in the middle of a change.",
                bytes(part.bytes)
            ));
        }
        // A register holds one block, which matters only if much hangs on that.
        if findings.unread_threads > 0 && heap.largest_loss > self.total_bytes / 100 {
            doubts.push(format!(
                "This is an estimate, because {} could not be stopped without harm. A pointer in a \
                 register may hold blocks that are counted as unreachable; {} hangs on one block.{remedy}",
                counted(findings.unread_threads, "thread"),
                bytes(heap.largest_loss)
            ));
        }
        doubts
    }

    fn stale_words(&self) -> Option<String> {
        let doubtful = self.reachable.iter().filter(|it| it.may_be_stale);
        let doubtful: u64 = doubtful.map(|it| it.tally.bytes).sum();
        (doubtful > self.total_bytes / 20).then(|| {
            format!(
                "{} of the reachable blocks hangs on a chain or a local variable. It is possible that \
                 some of that is lost: one stale word, which the program will never read again, \
                 makes a whole chain look reachable. `cgc leaks -- PROGRAM` leaves fewer such words.",
                bytes(doubtful)
            )
        })
    }

    fn next_step(&self, part: Verdict, modules: &Modules, allocator: Option<&str>) -> String {
        match part {
            Verdict::Unreachable => {
                "Run `cgc check -- PROGRAM` to see that it is safe to collect, and then start it with \
                 `cgc run`. `cgc leaks -- PROGRAM` names the code that leaks."
            }
            Verdict::Reachable => {
                "Bound or prune what holds the reachable blocks. `cgc leaks -- PROGRAM` tells which of \
                 them grow, and `cgc run --spill DIR` can move those that are no longer used to disk."
            }
            Verdict::Free => {
                "For the free room, try `cgc run`, whose allocator gives empty pages back. A program \
                 that can be changed may call malloc_trim(0)."
            }
            Verdict::Outside | Verdict::Unknown => return self.step_outside(modules, allocator),
        }
        .into()
    }

    fn step_outside(&self, modules: &Modules, allocator: Option<&str>) -> String {
        let has = |prefix: &str| {
            modules
                .all
                .iter()
                .any(|it| it.file_name().starts_with(prefix))
        };
        match (self.outside.first().map(|it| it.kind), allocator) {
            (Some(Kind::EndedStacks), _) => "Join or detach the threads that end. `cgc leaks -- PROGRAM` names the code that creates them.",
            (Some(Kind::Stacks), _) => "Bound the number of threads, or what they keep on their stacks. cgc cannot help with that.",
            (Some(Kind::Anonymous | Kind::Sbrk), _) if has("libcgc.") => "Ask a running process with `cgc status`, or read its log with `cgc report`.",
            (Some(Kind::Anonymous | Kind::Sbrk), Some(name)) => {
                return format!("The mappings are probably the heap of the malloc in {name}. `cgc leaks -- PROGRAM` puts cgc's in its place if it can, and tells whether that helps.");
            }
            (Some(Kind::Anonymous), _) if has("python") || has("libpython") => {
                "The mappings are probably Python's pool of small objects. cgc sends that to malloc, so it may \
                 help after all: `cgc leaks -- PROGRAM` tells."
            }
            (Some(Kind::Anonymous | Kind::Sbrk), _) => {
                "The program takes memory from the system itself, where cgc cannot help. `cgc leaks -- PROGRAM` \
                 names the code that does. If that is an allocator of its own, switch it to malloc (in PHP, by \
                 USE_ZEND_ALLOC=0) and scan again."
            }
            (Some(Kind::UnreadableHeap), _) => "Scan again with `--stop`. If that fails too, look for a write past the end of a block, as Valgrind does.",
            _ => "cgc cannot help with code, globals, files or shared memory. `pmap -x` lists them.",
        }
        .into()
    }
}

fn explain(
    obstacle: Obstacle,
    facts: &Facts,
    findings: &Findings,
    allocator: Option<&str>,
) -> String {
    let is_musl = |module: &Loaded| module.file_name().contains("musl");
    match (obstacle, allocator) {
        (Obstacle::Damaged, _) if findings.was_busy => "Most of the heap changed while it was read.".into(),
        (_, None) if facts.missing_bytes > 0 => "The core file lacks glibc's record of the heap.".into(),
        (Obstacle::Damaged, _) => "Most of the heap does not parse as glibc's: it is damaged.".into(),
        (_, Some(name)) => format!("It has another allocator: its malloc is in {name}."),
        _ if findings.modules.all.iter().any(is_musl) => "It has another allocator: it runs on musl, and not on glibc.".into(),
        (Obstacle::Unused, _) => "glibc's malloc has no memory: the program has another allocator, or needs none.".into(),
        (Obstacle::NoArena, _) => "No heap of glibc's was found: the program has another allocator, or the heap is damaged.".into(),
    }
}
