//! Why the process is this large, how sure that is, and what to do.

use std::cmp::Reverse;

use serde::Serialize;

use super::Report;
use crate::commands::scan::findings::{Findings, Obstacle};
use crate::commands::scan::heap::{Holder, Root};
use crate::commands::scan::modules::Loaded;
use crate::commands::scan::outside::{Kind, Part};
use crate::commands::scan::target::Facts;
use crate::trace::{counted, printable};
use crate::units::bytes;

/// Less than this is not worth advice, unless it is a leak and a good share of the whole.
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
            match self.would_reclaim {
                Some(_) => "reachable: cgc cannot reclaim it",
                None => "reachable, as far as shows from outside",
            },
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
        let reason = findings.heap.as_ref().err();
        self.reason = reason.map(|&obstacle| explain(obstacle, facts, findings));
        let mut sizes = self.sizes();
        sizes.sort_by_key(|it| Reverse(it.1));
        if self.reason.is_none() {
            self.verdict = sizes[0].0;
        }
        let is_seen = self.reason.is_none()
            && findings.allocator.is_none()
            && self.pool(findings).is_none()
            && self.suspicion(findings).is_none();
        self.would_reclaim = match self.leaks_notably() {
            true => Some(!is_static(findings)),
            false => is_seen.then_some(false),
        };
        self.notes = self.doubts(facts, findings);
        self.is_estimate = !self.notes.is_empty();
        self.notes
            .extend(self.slight_damage(findings).filter(|_| !self.is_estimate));
        self.notes
            .extend(self.padding(findings).into_iter().chain(self.stale_words()));
        self.headline = self.headline(facts, findings, sizes[0].1);
        self.next_steps = self.next_steps(facts, findings, sizes);
    }

    fn leaks_notably(&self) -> bool {
        self.unreachable_bytes >= (self.total_bytes / 10).clamp(NOTABLE / 8, NOTABLE)
    }

    /// A clause, if most of the memory looks as a leak does behind stale words. A loop that leaks has
    /// its latest object in a variable, and such words often chain the earlier ones to that.
    fn suspicion(&self, findings: &Findings) -> Option<&'static str> {
        let is_local = |holder| matches!(holder, Holder::Root(Root::Stack { .. } | Root::Register));
        let groups = findings.heap.iter().flat_map(|heap| &heap.groups);
        let reachable = groups.filter(|it| !it.key.holder.is_lost());
        let winding: u64 = reachable.map(|it| it.winding_bytes).sum();
        match self.total_bytes / 2 {
            half if winding > half => Some("It hangs on a long chain of unlike blocks"),
            half if held_by(findings, is_local) > half => Some("Only local variables hold it"),
            _ => None,
        }
    }

    fn outside_of(&self, kind: Kind) -> u64 {
        self.outside
            .iter()
            .find(|it| it.kind == kind)
            .map_or(0, |it| it.bytes)
    }

    /// The runtime whose private pool holds much. `cgc run` sends such a pool to `malloc`, and a leak
    /// in it shows only then.
    fn pool(&self, findings: &Findings) -> Option<&str> {
        let modules = &findings.modules;
        let held_by = |is_it: &dyn Fn(Root) -> bool| {
            held_by(
                findings,
                |holder| matches!(holder, Holder::Root(root) if is_it(root)),
            )
        };
        let in_module = |root: Root, prefixes: &[&str]| {
            let (Root::Global(address) | Root::Globals(address)) = root else {
                return false;
            };
            let name = modules
                .at(address)
                .map(Loaded::file_name)
                .unwrap_or_default();
            prefixes.iter().any(|prefix| name.starts_with(prefix))
        };
        let python = ["python", "libpython"];
        let python_holds = held_by(&|root| root == Root::Mapping || in_module(root, &python));
        let is_much = |bytes: u64| bytes > (self.total_bytes / 5).max(NOTABLE);
        if python.iter().any(|it| modules.has(it))
            && is_much(self.outside_of(Kind::Anonymous) + python_holds)
        {
            Some("Python")
        } else {
            is_much(held_by(&|root| in_module(root, &["libglib-2"]))).then_some("GLib")
        }
    }

    fn headline(&self, facts: &Facts, findings: &Findings, largest: u64) -> String {
        let uses = if facts.is_core { "used" } else { "uses" };
        let about = if self.is_estimate { "about " } else { "" };
        let (name, total) = (printable(&self.name), bytes(self.total_bytes));
        let opening = format!("{name} (process {}) {uses} {about}{total}", self.pid);
        let share = 100 * largest / self.total_bytes.max(1);
        let what = match self.verdict {
            Verdict::Unknown => return format!("{opening}, but its heap cannot be read."),
            Verdict::Unreachable => "is leaked",
            Verdict::Reachable => "is still reachable",
            Verdict::Free => "is free room that glibc keeps",
            Verdict::Outside => "lies outside the heap",
        };
        let lost = bytes(self.unreachable_bytes);
        let outlook = match (self.verdict, self.pool(findings)) {
            _ if is_static(findings) => {
                "cgc cannot be preloaded into it, as it is linked statically".into()
            }
            (Verdict::Unreachable, _) if self.padding(findings).is_some() => {
                "cgc would probably reclaim that".into()
            }
            (Verdict::Unreachable, _) => "cgc would reclaim that".into(),
            _ if self.leaks_notably() => {
                format!("Another {lost} is leaked, and cgc would reclaim that")
            }
            (Verdict::Free, _) => "That is no leak, but cgc's allocator may give it back".into(),
            (Verdict::Reachable, Some(name)) => format!(
                "cgc would reclaim little or nothing, unless the leak is in {name}'s own pool"
            ),
            (_, Some(name)) => {
                format!("Whether cgc would help depends on what is in {name}'s own pool")
            }
            _ if findings.allocator.is_some() => {
                "Whether cgc would help depends on what is in the heap of its other allocator"
                    .into()
            }
            _ => match self.suspicion(findings) {
                Some(cause) => format!(
                    "{cause}, so stale words may hide a leak: whether cgc would help is open"
                ),
                None => "cgc would reclaim little or nothing".into(),
            },
        };
        format!("{opening}, and {share}% of that {what}. {outlook}.")
    }

    /// What makes the figures an estimate.
    fn doubts(&self, facts: &Facts, findings: &Findings) -> Vec<String> {
        let mut doubts = Vec::new();
        let unstopped = counted(findings.unread_threads, "thread");
        let unstopped = format!("{unstopped} could not be stopped, or not without harm");
        if facts.missing_bytes > 0 {
            doubts.push(format!(
                "The core file is cut off or damaged, so this is a partial answer. Up to {} is missing, \
                 and blocks that only that points to are counted as unreachable.",
                bytes(facts.missing_bytes)
            ));
        } else if findings.missing_stacks > 0 {
            doubts.push(format!(
                "The core file lacks the stacks of {}, so this is a partial answer: blocks that only they \
                 point to are counted as unreachable. An older gdb skips the stacks of a newer glibc.",
                counted(findings.missing_stacks, "thread")
            ));
        }
        let Ok(heap) = &findings.heap else {
            return doubts;
        };
        if findings.was_busy {
            doubts.push(match facts.may_run {
                true => "This is an estimate, because the process ran while it was read. `--stop` gives the exact answer.".into(),
                false => format!("This is an estimate, because the process ran while it was read: {unstopped}."),
            });
        } else if self.outside_of(Kind::UnreadableHeap) > self.total_bytes / 100 {
            let damage = bytes(self.outside_of(Kind::UnreadableHeap));
            doubts.push(format!(
                "This is a partial answer, because {damage} of the heap is damaged."
            ));
        }
        // A register holds one block, which matters only if much hangs on that.
        if findings.unread_threads > 0 && heap.largest_loss > self.total_bytes / 100 {
            doubts.push(format!(
                "This is an estimate, because {unstopped}. A \
                 register may point to a block that is counted as unreachable, and up to {} hangs on one.",
                bytes(heap.largest_loss)
            ));
        }
        doubts
    }

    /// A thread that is stopped inside `malloc` leaves the same traces.
    fn slight_damage(&self, findings: &Findings) -> Option<String> {
        let size = self.outside_of(Kind::UnreadableHeap);
        (size > 0 && findings.heap.is_ok()).then(|| {
            format!(
                "{} of the heap is damaged, or was in the middle of a change.",
                bytes(size)
            )
        })
    }

    fn padding(&self, findings: &Findings) -> Option<String> {
        let size = held_by(findings, |holder| holder == Holder::Padding);
        (size > self.total_bytes / 100).then(|| {
            format!(
                "{} is counted as unreachable though a long chain leads to it, because the links are stale \
                 words by their look: the last words of blocks, which are often padding. If they are real \
                 pointers, it is reachable. `cgc leaks -- PROGRAM` settles that.",
                bytes(size)
            )
        })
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

    /// `sizes` has the largest first.
    fn next_steps(
        &self,
        facts: &Facts,
        findings: &Findings,
        sizes: [(Verdict, u64); 4],
    ) -> Vec<String> {
        if facts.missing_bytes > 0 || findings.missing_stacks > 0 {
            return vec!["Scan the running process, or take a whole core of it.".into()];
        }
        let pool = self.pool(findings).map(|name| {
            format!(
                "{name} keeps small objects in a pool, where a leak does not show from outside. cgc sends \
                 that pool to malloc, so `cgc leaks -- PROGRAM` tells whether it would help."
            )
        });
        let (least, mut steps) = ((self.total_bytes / 5).max(NOTABLE), Vec::new());
        for (part, size) in sizes {
            let step = match (part, &pool) {
                (Verdict::Unreachable, _) if self.leaks_notably() => {
                    "Run `cgc check -- PROGRAM` to see that it is safe to collect, and then start it \
                     with `cgc run`. `cgc leaks -- PROGRAM` names the code that leaks."
                }
                _ if size < least => continue,
                (Verdict::Free, _) => {
                    "For the free room, try `cgc run`, whose allocator gives empty pages back. A \
                     program that can be changed may call malloc_trim(0)."
                }
                (Verdict::Reachable, None) if self.suspicion(findings).is_some() => {
                    "Run `cgc leaks -- PROGRAM`, which leaves fewer stale words, and so tells whether \
                     the blocks are lost or held."
                }
                (Verdict::Reachable, None) => {
                    "Bound or prune what holds the reachable blocks. `cgc leaks -- PROGRAM` tells which \
                     of them grow, and `cgc run --spill DIR` can move those that are no longer used to disk."
                }
                (Verdict::Reachable, Some(pool)) => pool,
                (_, Some(pool)) if self.outside[0].kind == Kind::Anonymous => pool,
                _ => self.step_outside(findings),
            };
            if !steps.iter().any(|known| known == step) {
                steps.push(step.to_owned());
            }
        }
        if steps.is_empty() {
            steps.push("Nothing here is large. Scan again once the process has grown.".into());
        } else if is_static(findings) {
            steps.insert(
                0,
                "Link the program dynamically, which every other command of cgc's needs.".into(),
            );
        }
        steps
    }

    fn step_outside(&self, findings: &Findings) -> &'static str {
        match self.outside[0].kind {
            Kind::EndedStacks => {
                "Join or detach the threads that end. `cgc leaks -- PROGRAM` names the code that \
                 creates them."
            }
            Kind::Stacks => {
                "Bound the number of threads, or what they keep on their stacks. cgc cannot help \
                 with that."
            }
            Kind::Anonymous | Kind::Sbrk if findings.modules.has("libcgc.") => {
                "Ask a running process with `cgc status`, or read its log with `cgc report`."
            }
            Kind::Anonymous | Kind::Sbrk if findings.allocator.is_some() => {
                "The mappings are probably the other allocator's heap. `cgc leaks -- PROGRAM` puts \
                 cgc in its place if it can, and tells whether that helps."
            }
            Kind::Anonymous | Kind::Sbrk => {
                "The program takes memory from the system itself, where cgc cannot help. \
                 `cgc leaks -- PROGRAM` names the code that does. If that is an allocator of its own, \
                 switch it to malloc (in PHP, by USE_ZEND_ALLOC=0) and scan again."
            }
            Kind::UnreadableHeap if findings.was_busy => "Scan again with `--stop`.",
            Kind::UnreadableHeap => "Look for a write past the end of a block, as Valgrind does.",
            Kind::Globals | Kind::Code | Kind::Files | Kind::Shared => {
                "cgc cannot help with code, globals, files or shared memory. `pmap -x` lists them."
            }
        }
    }
}

fn held_by(findings: &Findings, is_it: impl Fn(Holder) -> bool) -> u64 {
    let groups = findings.heap.iter().flat_map(|heap| &heap.groups);
    groups
        .filter(|it| is_it(it.key.holder))
        .map(|it| it.tally.bytes)
        .sum()
}

fn is_static(findings: &Findings) -> bool {
    let modules = &findings.modules;
    findings.heap.is_ok() && modules.program().is_some() && modules.all.len() == 1
}

fn explain(obstacle: Obstacle, facts: &Facts, findings: &Findings) -> String {
    let is_musl = findings.modules.has("ld-musl") || findings.modules.has("libc.musl");
    let text = match (obstacle, &findings.allocator) {
        (Obstacle::Damaged, _) if findings.was_busy => {
            "Most of the heap changed while it was read."
        }
        (_, None) if facts.missing_bytes > 0 => "The core file lacks glibc's record of the heap.",
        (Obstacle::Damaged, _) => "Most of the heap does not parse as glibc's: it is damaged.",
        _ if is_musl => "It has another allocator: it runs on musl, and not on glibc.",
        (_, Some(name)) => return format!("It has another allocator: its malloc is in {name}."),
        (Obstacle::Unused, _) => {
            "glibc's malloc has no memory: the program has another allocator, or needs none."
        }
        (Obstacle::NoArena, _) => {
            "No heap of glibc's was found: the program has another allocator, or its heap is damaged."
        }
    };
    text.into()
}
