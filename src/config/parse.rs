//! Turning environment entries into settings.

use super::nearest::nearest;
use super::settings::{Collector, FreeMode, MarkingMode, Pointers, Settings, Stats};
use crate::base::MIB;
use crate::base::text::Shown;
use cgc_abi::settings::{MAX_MARKERS, cap, count, is_off, is_on, percent, size, size_or_off};
use core::fmt;

const PREFIX: &str = "CGC_";
const USUAL_STRESS: usize = MIB;

struct Variable {
    /// Without the prefix.
    name: &'static str,
    accepted: &'static str,
    apply: for<'a> fn(&mut Settings<'a>, &'a [u8]) -> Option<()>,
    otherwise: Fallback,
}

/// What a value that is not understood comes to: the side on which no correct program is harmed.
struct Fallback {
    effect: &'static str,
    apply: fn(&mut Settings),
}

const NO_COLLECTION: Fallback = Fallback {
    effect: "nothing is reclaimed",
    apply: |settings| settings.collector = Collector::None,
};

const NO_SPILLING: Fallback = Fallback {
    effect: "nothing is spilled",
    apply: |settings| settings.spill = None,
};

/// For a setting whose default is its safe side.
const fn default_that(effect: &'static str) -> Fallback {
    Fallback {
        effect,
        apply: |_| {},
    }
}

const VARIABLES: &[Variable] = &[
    Variable {
        name: "COLLECTOR",
        accepted: "mark-dont-sweep, mark-sweep or none",
        apply: |settings, value| {
            let named = [Collector::MarkDontSweep, Collector::MarkSweep].map(|it| (it.name(), it));
            let default = Settings::DEFAULT.collector;
            switch(value, Collector::None, default)
                .or_else(|| choice(value, named))
                .map(|it| settings.collector = it)
        },
        otherwise: NO_COLLECTION,
    },
    Variable {
        name: "FREE",
        accepted: "honor, quarantine or ignore",
        // "Off" could mean the first as well as the last.
        apply: |settings, value| {
            choice(
                value,
                [
                    ("honor", FreeMode::Honor),
                    ("honour", FreeMode::Honor),
                    ("quarantine", FreeMode::Quarantine),
                    ("ignore", FreeMode::Ignore),
                ],
            )
            .map(|it| settings.free = it)
        },
        otherwise: default_that("free works as usual"),
    },
    Variable {
        name: "GROWTH",
        accepted: "a whole percentage from 1 to 100000",
        apply: |settings, value| percent(value).map(|it| settings.growth_percent = Some(it)),
        otherwise: default_that("the default applies"),
    },
    Variable {
        name: "MARKING",
        accepted: "auto, stopped or concurrent",
        apply: |settings, value| {
            choice(value, MarkingMode::ALL.map(|it| (it.name(), it)))
                .map(|it| settings.marking = it)
        },
        otherwise: default_that("the default applies"),
    },
    Variable {
        name: "MAX_HEAP",
        accepted: "a size, such as 64M or 2GiB, or off",
        apply: |settings, value| cap(value).map(|it| settings.max_heap = it),
        otherwise: default_that("the heap has no cap"),
    },
    Variable {
        name: "STRESS",
        accepted: "a size, such as 65536 or 1M, on or off",
        // A size comes first: 1 asks for a collection at every allocation.
        apply: |settings, value| {
            size_or_off(value)
                .or_else(|| is_on(value).then_some(Some(USUAL_STRESS)))
                .map(|it| settings.stress = it)
        },
        otherwise: default_that("stress is off"),
    },
    Variable {
        name: "SPARE",
        accepted: "a size, such as 64M, on or off",
        apply: |settings, value| {
            switch(value, Some(0), None)
                .or_else(|| size(value).map(Some))
                .map(|it| settings.spare = it)
        },
        otherwise: default_that("the usual allowance applies"),
    },
    Variable {
        name: "SPILL",
        accepted: "the path of a directory on a disk, or off",
        apply: |settings, value| text_or_off(value).map(|it| settings.spill = it),
        otherwise: NO_SPILLING,
    },
    Variable {
        name: "SPILL_MAX",
        accepted: "a size, such as 512M or 20GiB, or off",
        apply: |settings, value| cap(value).map(|it| settings.spill_max = it),
        otherwise: NO_SPILLING,
    },
    Variable {
        name: "SPILL_EAGER",
        accepted: "on or off",
        apply: |settings, value| switch(value, false, true).map(|it| settings.spill_eagerly = it),
        otherwise: default_that("only cold memory is spilled"),
    },
    Variable {
        name: "STATS",
        accepted: "stderr, the path of a file, or off",
        apply: |settings, value| {
            settings.stats = switch(value, Stats::Off, Stats::Summary)
                .or_else(|| choice(value, [("stderr", Stats::Summary)]))
                .unwrap_or(Stats::File(value));
            Some(())
        },
        otherwise: default_that("nothing is logged"),
    },
    Variable {
        name: "POINTERS",
        accepted: "any or aligned",
        apply: |settings, value| {
            choice(
                value,
                [("any", Pointers::Any), ("aligned", Pointers::Aligned)],
            )
            .map(|it| settings.pointers = it)
        },
        otherwise: default_that("pointers of every shape count"),
    },
    Variable {
        name: "MARKERS",
        accepted: "a number of threads from 1 to 64, on or off",
        apply: |settings, value| {
            count(value, MAX_MARKERS)
                .map(Some)
                .or_else(|| switch(value, Some(1), None))
                .map(|it| settings.markers = it)
        },
        otherwise: Fallback {
            effect: "one thread marks",
            apply: |settings| settings.markers = Some(1),
        },
    },
    Variable {
        name: "KEEP",
        accepted: "names of functions and libraries, with commas between",
        apply: |settings, value| text_or_off(value).map(|it| settings.keep = it),
        otherwise: NO_COLLECTION,
    },
    Variable {
        name: "TRACE",
        accepted: "the path that cgc check or cgc leaks sets",
        apply: |settings, value| text_or_off(value).map(|it| settings.ledger = it),
        otherwise: NO_COLLECTION,
    },
];

/// An empty value counts as unset.
pub fn settings<'a>(
    environment: impl Iterator<Item = &'a [u8]>,
    mut complain: impl FnMut(fmt::Arguments),
) -> Settings<'a> {
    let mut settings = Settings::DEFAULT;
    let mut fallbacks = [None; VARIABLES.len()];
    for entry in environment.filter_map(|entry| entry.strip_prefix(PREFIX.as_bytes())) {
        let mut parts = entry.splitn(2, |&byte| byte == b'=');
        let (name, value) = (
            parts.next().unwrap_or_default(),
            parts.next().unwrap_or_default().trim_ascii(),
        );
        let Some(index) = VARIABLES.iter().position(|it| it.name.as_bytes() == name) else {
            complain_of_name(name, &mut complain);
            continue;
        };
        let variable = &VARIABLES[index];
        if !value.is_empty() && (variable.apply)(&mut settings, value).is_none() {
            fallbacks[index] = Some(variable.otherwise.apply);
            complain(format_args!(
                "{PREFIX}{}={} is not valid, so {}; use {}",
                variable.name,
                Shown(value),
                variable.otherwise.effect,
                variable.accepted
            ));
        }
    }
    // These come last, so that no later entry undoes one.
    for fallback in fallbacks.into_iter().flatten() {
        fallback(&mut settings);
    }
    settings
}

#[cold]
fn complain_of_name(name: &[u8], mut complain: impl FnMut(fmt::Arguments)) {
    const UNKNOWN: &str = "is not a setting, so it is ignored";
    let shown = Shown(name);
    match nearest(name, VARIABLES.iter().map(|variable| variable.name)) {
        Some(meant) => complain(format_args!(
            "{PREFIX}{shown} {UNKNOWN}; did you mean {PREFIX}{meant}?"
        )),
        None => complain(format_args!(
            "{PREFIX}{shown} {UNKNOWN}; cgc run --help lists the settings"
        )),
    }
}

fn switch<T>(value: &[u8], off: T, on: T) -> Option<T> {
    match is_off(value) {
        true => Some(off),
        false => is_on(value).then_some(on),
    }
}

fn text_or_off(value: &[u8]) -> Option<Option<&[u8]>> {
    (!is_on(value)).then(|| (!is_off(value)).then_some(value))
}

fn choice<T, const N: usize>(value: &[u8], choices: [(&str, T); N]) -> Option<T> {
    choices
        .into_iter()
        .find(|(name, _)| value.eq_ignore_ascii_case(name.as_bytes()))
        .map(|(_, choice)| choice)
}
