//! The opening of a report: how much the program grew, of what that consists, and what to do.
//!
//! It says only what was seen, and promises only what `cgc run` will do. So each reassuring sentence
//! here has its conditions beside it, and `trust` has those that concern the whole run.

use super::growth::Kind;
use super::report::Report;
use crate::trace::{counted, named_frame, printable, shorten};
use crate::units::{bytes, duration};

/// Less than this is not worth advice on its own, and may all be spared.
const NOTABLE: u64 = 16 << 20;

impl Report {
    /// The verdict in one line.
    pub fn headline(&self) -> String {
        let growing = self.growing_bytes(|_| true);
        let growing = growing.saturating_sub(self.balance.replaced_bytes);
        let doubt = self.trust.doubt(&self.findings);
        let growth = (growing > 0).then(|| match self.trust.has_judged() {
            true => format!("{} of growth that cgc cannot reclaim", bytes(growing)),
            false => format!("{} of growth", bytes(growing)),
        });
        let mut clauses = match (self.total.blocks, growth, &doubt) {
            (0, None, Some(_)) => Vec::new(),
            (0, Some(growth), Some(_)) => vec![growth],
            (_, None, _) => vec![self.lost_headline()],
            (0, Some(growth), None) if self.suppressed().blocks == 0 => {
                vec![growth, "nothing unreachable was found".into()]
            }
            (_, Some(growth), _) if self.balance.unreachable_bytes >= growing => {
                vec![format!("{}, and {growth}", self.lost_headline())]
            }
            (_, Some(growth), _) => vec![growth, self.lost_headline()],
        };
        if self.is_partly_unexplained() {
            let size = bytes(self.balance.unexplained_bytes);
            clauses.push(format!("{size} of late growth outside the heap"));
        }
        if self.descriptors.is_some() {
            clauses.push("descriptors keep growing".into());
        }
        match doubt {
            Some(doubt) if self.total.blocks == 0 => {
                clauses.insert(0, format!("inconclusive: {doubt}"))
            }
            doubt => clauses.extend(doubt),
        }
        if let Some(it) = &self.comparison {
            let (new, grown, gone) = (it.new.len(), it.grown.len(), it.gone.len());
            clauses.push(format!(
                "{new} new, {grown} grown and {gone} gone since the baseline"
            ));
        }
        clauses.join("; ")
    }

    fn lost_headline(&self) -> String {
        let sites = counted(self.sites.len() as u64, "site");
        let mut clause = match (self.total.blocks, self.findings.is_estimate) {
            (0, _) if self.suppressed().blocks > 0 => {
                return "no leaks but those that are suppressed".into();
            }
            (0, false) => "no leaks".into(),
            (0, true) => "no leaks among the sampled blocks".into(),
            _ => format!("{} leaked from {sites}", self.amount(self.total)),
        };
        if self.late_bytes() > self.total.bytes / 2 {
            clause += ", mostly as the program ended";
        } else if self.total.blocks == 0 && self.is_final && self.findings.unfinished > 0 {
            let processes = counted(self.findings.unfinished, "process");
            clause += &format!(", but {processes} had no last marking");
        } else if self.total.blocks == 0 && !self.findings.remarks.is_empty() {
            clause += ", but some processes were not sampled";
        }
        clause
    }

    fn is_partly_unexplained(&self) -> bool {
        self.balance.unexplained_bytes > NOTABLE.max(self.balance.grown_bytes / 10)
    }

    /// A sentence that leads to [`Self::parts`], unless no process took enough memory to have any.
    pub fn summary(&self) -> Option<String> {
        let (grown, time) = (
            bytes(self.balance.grown_bytes),
            duration(self.balance.seconds),
        );
        Some(match &self.findings.processes[..] {
            [] => return None,
            [only] => format!("{} (pid {}) grew by {grown} in {time}:", only.name, only.id),
            all => format!(
                "{} grew by {grown} together in {time}:",
                counted(all.len() as u64, "process")
            ),
        })
    }

    /// Sizes, each with what it is.
    pub fn parts(&self) -> Vec<[String; 2]> {
        let balance = &self.balance;
        let [growing, level] = match self.trust.has_judged() {
            true => [
                "reachable and growing: cgc cannot reclaim it",
                "reachable and level, such as start-up data and full caches",
            ],
            false => [
                "not freed and growing: whether it is reachable is not known",
                "otherwise not freed",
            ],
        };
        let parts = [
            (balance.unreachable_bytes, &*self.fate_of_unreachable()),
            (balance.growing_bytes, growing),
            (balance.level_bytes, level),
            (balance.free_bytes, "free or fragmented"),
            (
                balance.outside_bytes,
                "outside the heap: mappings and the stacks of threads",
            ),
            (
                balance.other_bytes,
                "other pages, such as globals and cgc's tables",
            ),
        ];
        parts.map(|(size, what)| [bytes(size), what.into()]).into()
    }

    fn fate_of_unreachable(&self) -> String {
        let all = self.balance.unreachable_bytes;
        let fate = match (self.findings.is_reclaiming, self.balance.reclaimed_bytes) {
            _ if all == 0 => return "unreachable".into(),
            _ if self.trust.hidden.blocks > 0 => "some may be in use, behind hidden pointers",
            _ if !self.trust.has_judged() => "it stays while collections are skipped",
            (false, _) if all < NOTABLE => "cgc reclaims it, but for the few MiB that it spares",
            (false, _) => "cgc reclaims it",
            (true, None) => "reclaimed or spared, and not counted above",
            (true, Some(0)) => "all still spared; cgc reclaims a leak once it has grown",
            (true, Some(size)) if size >= all - all / 10 => {
                "cgc has been reclaiming it, so it is not counted above"
            }
            (true, Some(size)) => &format!(
                "cgc has reclaimed {}, not counted above, and spares the rest",
                bytes(size)
            ),
        };
        format!("unreachable: {fate}")
    }

    /// What to do next: what puts the program at risk, and then the weightiest first.
    pub fn advice(&self) -> Vec<String> {
        let mut advice = Vec::from_iter(self.warnings());
        let mut remedies = self.remedies();
        remedies.sort_by_key(|it| std::cmp::Reverse(it.0));
        let least = remedies[0].0 / 20;
        advice.extend(
            remedies
                .into_iter()
                .filter(|it| it.0 > least)
                .map(|it| it.1),
        );

        let is_level = self.growing.is_empty() && self.descriptors.is_none();
        if is_level && self.trust.is_conclusive() && !self.is_partly_unexplained() {
            advice.push(
                match (self.trust.counts_all, self.balance.unreachable_bytes) {
                    _ if self.if_dominant(self.balance.free_bytes) > 0 => {
                        "No site's live blocks keep growing."
                    }
                    (true, 0) => "Nothing keeps growing.",
                    (true, _) => "Nothing else keeps growing.",
                    (false, 0) => "No memory keeps growing.",
                    (false, _) => "No other memory keeps growing.",
                }
                .into(),
            );
        }
        advice.extend(self.caveats());
        advice
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        let trust = &self.trust;
        let warnings = [
            (trust.hidden.blocks > 0).then(|| {
                format!(
                    "The program hides pointers: it freed {} that looked leaked, so some of the rest \
                     may be in use. Do not collect it without the CGC_KEEP that `cgc check` gives.",
                    self.amount(trust.hidden)
                )
            }),
            (!trust.has_judged() && self.findings.skipped > 0).then(|| {
                let cause = match &trust.skip_causes[..] {
                    [] => "they cannot see everything".into(),
                    causes => causes.join(", or "),
                };
                format!(
                    "cgc cannot be counted on to bound this program: markings and collections are \
                     skipped while {cause}. More may have leaked than this report shows."
                )
            }),
            (!trust.escaped.is_empty()).then(|| {
                "Nothing is known of the programs that ran untracked, and cgc would not bound them. \
                 If one is only a helper, say so with --helper NAME."
                    .into()
            }),
            self.descriptors.as_ref().map(|it| it.advice()),
        ];
        let handovers = trust.handovers.iter();
        let handovers = handovers.map(|it| it.describe().replace('\n', " "));
        warnings.into_iter().flatten().chain(handovers)
    }

    fn if_dominant(&self, size: u64) -> u64 {
        size * u64::from(size > NOTABLE.max(self.balance.grown_bytes / 2))
    }

    /// Each with the bytes that it concerns.
    fn remedies(&self) -> Vec<(u64, String)> {
        let balance = &self.balance;
        let of = |kinds: &[Kind]| self.growing_bytes(|it| kinds.contains(&it.kind));
        let unreachable = match (balance.reclaimable_bytes, self.findings.is_reclaiming) {
            (0, _) => "Free the direct leaks below.",
            (_, true) => {
                "cgc keeps the unreachable blocks bounded. To be rid of them, free the direct leaks below."
            }
            (_, false) => {
                "Free the direct leaks below. Until then, `cgc run` keeps them bounded; run `cgc check` first."
            }
        };
        let mapped = of(&[Kind::Mmap, Kind::Sbrk]);
        let unseen = match self.trust.counts_all {
            true => "as from an allocator that cgc does not replace",
            false => "as from an allocator that cgc does not replace, or by touching shared memory",
        };
        let remedies = [
            (
                balance.unreachable_bytes * u64::from(!self.sites.is_empty()),
                unreachable,
            ),
            (
                balance.growing_bytes * u64::from(self.trust.has_judged()),
                "Bound or prune what holds the growing blocks below. Until then, `cgc run --spill DIR` \
                 (CGC_SPILL) can move those that are no longer used to disk.",
            ),
            (mapped, &self.advice_on_mappings(mapped)),
            (
                of(&[Kind::SharedMmap]),
                "Unmap the shared memory that is mapped below.",
            ),
            (
                of(&[Kind::UnjoinedThreads]),
                "Join or detach the threads that are created below.",
            ),
            (
                of(&[Kind::RunningThreads]),
                "End the threads that are created below, or bound their number.",
            ),
            (
                self.if_dominant(balance.free_bytes),
                match self.trust.counts_all {
                    _ if self.findings.is_reclaiming
                        && balance.unreachable_bytes > balance.free_bytes =>
                    {
                        "Most of the growth is the room that lost blocks take between collections. It \
                         is used again."
                    }
                    true => {
                        "Most of the growth is room that the program has freed, or that lies between \
                             its blocks. Later blocks can use it."
                    }
                    false => {
                        "Most of the growth is room that the program has freed, that lies between its \
                              blocks, or by which their sizes are rounded up."
                    }
                },
            ),
            (
                balance.unexplained_bytes * u64::from(self.is_partly_unexplained()),
                &format!(
                    "Late in the run, {} came outside the heap, {unseen}. cgc cannot bound that, and \
                     did not see whether it goes on. /proc/PID/smaps shows the mappings that hold it.",
                    bytes(balance.unexplained_bytes)
                ),
            ),
        ];
        remedies.map(|(size, advice)| (size, advice.into())).into()
    }

    fn advice_on_mappings(&self, size: u64) -> String {
        let mut mappings = self
            .growing
            .iter()
            .filter(|it| matches!(it.kind, Kind::Mmap | Kind::Sbrk));
        let stack = mappings.next().map_or(&[][..], |it| &it.stack);
        let mapper = named_frame(stack).and_then(|frame| {
            let module = frame.module_name()?;
            let name = frame.function.as_deref().map(shorten);
            Some(printable(&name.map_or(module.into(), |name| {
                format!("`{name}` in {module}")
            })))
        });
        let mapper = mapper.unwrap_or("the program".into());
        let share = match size > self.balance.grown_bytes / 2 {
            true => "Most",
            false => "Some",
        };
        format!(
            "{share} of the growth is not bounded by cgc: {mapper} takes it from the system itself, like \
             an allocator that cgc does not replace. If that can be switched to malloc (in PHP, by \
             USE_ZEND_ALLOC=0), do so and run this again to see what holds the memory."
        )
    }

    /// What would be misread in the figures.
    fn caveats(&self) -> impl Iterator<Item = String> {
        let (balance, late) = (&self.balance, self.late_bytes());
        let is_untouched = (1..balance.grown_bytes / 2).contains(&balance.resident_bytes);
        let caveats = [
            (late > self.total.bytes / 10).then(|| {
                format!(
                    "{} of the leaks became unreachable only as the program ended, too late for cgc \
                     to help, and counts above as reachable.",
                    bytes(late)
                )
            }),
            (balance.rounding_bytes > (1 << 20).max(balance.unreachable_bytes / 4)).then(|| {
                format!(
                    "The lost blocks are small, so they take {} more than the sizes below.",
                    bytes(balance.rounding_bytes)
                )
            }),
            (balance.replaced_bytes > balance.growing_bytes / 10).then(|| {
                format!(
                    "{} of the growing blocks below only took the place of older ones, so some of \
                     those stacks may be level. A longer look tells them apart.",
                    bytes(balance.replaced_bytes)
                )
            }),
            (balance.shared_bytes > NOTABLE).then(|| {
                format!(
                    "Not counted above: up to {} of shared memory and mapped files were touched.",
                    bytes(balance.shared_bytes)
                )
            }),
            (is_untouched && balance.grown_bytes > NOTABLE).then(|| {
                format!(
                    "The peak of resident memory rose by only {}; pages that are never touched take none.",
                    bytes(balance.resident_bytes)
                )
            }),
        ];
        caveats.into_iter().flatten()
    }
}
