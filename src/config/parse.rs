//! Turning environment entries into settings.

use super::settings::{Collector, FreeMode, MAX_MARKERS, Pointers, Settings, Stats};
use crate::base::text::{Shown, number};
use core::fmt;

struct Variable {
    name: &'static str,
    accepted: &'static str,
    apply: for<'a> fn(&mut Settings<'a>, &'a [u8]) -> Option<()>,
}

const SIZES: &str = "a size above zero, such as 65536, 64M or 2GiB";

const VARIABLES: &[Variable] = &[
    Variable {
        name: "CGC_COLLECTOR",
        accepted: "mark-dont-sweep, mark-sweep or none",
        apply: |settings, value| {
            let all = [
                Collector::MarkDontSweep,
                Collector::MarkSweep,
                Collector::None,
            ];
            choice(value, all.map(|it| (it.name(), it))).map(|it| settings.collector = it)
        },
    },
    Variable {
        name: "CGC_FREE",
        accepted: "honor, quarantine or ignore",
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
    },
    Variable {
        name: "CGC_GROWTH",
        accepted: "a whole percentage from 1 to 100000",
        apply: |settings, value| {
            let digits = value.strip_suffix(b"%").unwrap_or(value).trim_ascii_end();
            count(digits, 100_000).map(|it| settings.growth_percent = it)
        },
    },
    Variable {
        name: "CGC_MAX_HEAP",
        accepted: SIZES,
        apply: |settings, value| size(value).map(|it| settings.max_heap = Some(it)),
    },
    Variable {
        name: "CGC_STRESS",
        accepted: SIZES,
        apply: |settings, value| size(value).map(|it| settings.stress = Some(it)),
    },
    Variable {
        name: "CGC_SPARE",
        accepted: "a size, such as 64M, or 0 to spare nothing",
        apply: |settings, value| size_or_zero(value).map(|it| settings.spare = Some(it)),
    },
    Variable {
        name: "CGC_STATS",
        accepted: "stderr or the path of a file",
        apply: |settings, value| {
            settings.stats =
                choice(value, [("stderr", Stats::Summary)]).unwrap_or(Stats::File(value));
            Some(())
        },
    },
    Variable {
        name: "CGC_POINTERS",
        accepted: "any or aligned",
        apply: |settings, value| {
            choice(
                value,
                [("any", Pointers::Any), ("aligned", Pointers::Aligned)],
            )
            .map(|it| settings.pointers = it)
        },
    },
    Variable {
        name: "CGC_MARKERS",
        accepted: "a number of threads from 1 to 64",
        apply: |settings, value| count(value, MAX_MARKERS).map(|it| settings.markers = Some(it)),
    },
    Variable {
        name: "CGC_KEEP",
        accepted: "names of functions and libraries, with commas between",
        apply: |settings, value| {
            settings.keep = Some(value);
            Some(())
        },
    },
    Variable {
        name: "CGC_TRACE",
        accepted: "the path that cgc check or cgc leaks sets",
        apply: |settings, value| {
            settings.trace = Some(value);
            Some(())
        },
    },
];

struct Names;

impl fmt::Display for Names {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let separators = core::iter::once("").chain(core::iter::repeat(", "));
        separators
            .zip(VARIABLES)
            .try_for_each(|(comma, variable)| write!(out, "{comma}{}", variable.name))
    }
}

/// An empty value counts as unset.
pub fn settings<'a>(
    environment: impl Iterator<Item = &'a [u8]>,
    mut complain: impl FnMut(fmt::Arguments),
) -> Settings<'a> {
    let mut settings = Settings::DEFAULT;
    for entry in environment.filter(|entry| entry.starts_with(b"CGC_")) {
        let mut parts = entry.splitn(2, |&byte| byte == b'=');
        let (name, value) = (
            parts.next().unwrap_or_default(),
            parts.next().unwrap_or_default().trim_ascii(),
        );
        match VARIABLES
            .iter()
            .find(|variable| variable.name.as_bytes() == name)
        {
            None => complain(format_args!(
                "{} is not a setting; the settings are {Names}",
                Shown(name)
            )),
            Some(_) if value.is_empty() => {}
            Some(Variable {
                name,
                accepted,
                apply,
            }) => {
                if apply(&mut settings, value).is_none() {
                    complain(format_args!(
                        "{name}={} is not valid, so the default applies; use {accepted}",
                        Shown(value)
                    ));
                }
            }
        }
    }
    settings
}

fn choice<T, const N: usize>(value: &[u8], choices: [(&str, T); N]) -> Option<T> {
    choices
        .into_iter()
        .find(|(name, _)| value.eq_ignore_ascii_case(name.as_bytes()))
        .map(|(_, choice)| choice)
}

fn count(value: &[u8], most: usize) -> Option<usize> {
    number(value, 10).filter(|count| (1..=most).contains(count))
}

fn size(value: &[u8]) -> Option<usize> {
    size_or_zero(value).filter(|&bytes| bytes > 0)
}

/// Bytes, perhaps with a fraction and a unit. All units are powers of 1024.
fn size_or_zero(value: &[u8]) -> Option<usize> {
    let digits = value
        .iter()
        .take_while(|byte| matches!(byte, b'0'..=b'9' | b'.'))
        .count();
    let (amount, unit) = (&value[..digits], value[digits..].trim_ascii_start());
    let prefix = unit.first().and_then(|letter| {
        b"KMGT"
            .iter()
            .position(|&it| it == letter.to_ascii_uppercase())
    });
    let scale: u128 = match prefix {
        Some(power) => choice(&unit[1..], [("", 1024), ("b", 1024), ("ib", 1024)])? << (10 * power),
        None => choice(unit, [("", 1), ("b", 1)])?,
    };
    let mut parts = amount.splitn(2, |&byte| byte == b'.');
    let mut bytes = number(parts.next()?, 10)? as u128 * scale;
    if let Some(fraction) = parts.next() {
        prefix?;
        bytes +=
            number(fraction, 10)? as u128 * scale / 10_u128.checked_pow(fraction.len() as u32)?;
    }
    isize::try_from(bytes).ok().map(|bytes| bytes as usize)
}
