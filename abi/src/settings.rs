//! The grammar of the settings' values, for `CGC_*` variables and for flags alike.

pub const MAX_MARKERS: usize = 64;
pub const MAX_PERCENT: usize = 100_000;

pub const OFF: [&str; 9] = [
    "off", "no", "n", "false", "0", "none", "never", "disable", "disabled",
];
pub const ON: [&str; 7] = ["on", "yes", "y", "true", "1", "enable", "enabled"];
/// How `ulimit`, systemd and cgroups say that a limit is off.
const UNLIMITED: [&str; 3] = ["unlimited", "infinity", "max"];

pub fn is_off(value: &[u8]) -> bool {
    is_among(value, &OFF)
}

pub fn is_on(value: &[u8]) -> bool {
    is_among(value, &ON)
}

pub fn is_unlimited(value: &[u8]) -> bool {
    is_off(value) || is_among(value, &UNLIMITED)
}

fn is_among(value: &[u8], words: &[&str]) -> bool {
    let value = value.trim_ascii();
    words
        .iter()
        .any(|word| value.eq_ignore_ascii_case(word.as_bytes()))
}

/// A whole number from 1 to `most`.
pub fn count(value: &[u8], most: usize) -> Option<usize> {
    let count = str::from_utf8(value.trim_ascii()).ok()?.parse().ok()?;
    (1..=most).contains(&count).then_some(count)
}

pub fn percent(value: &[u8]) -> Option<usize> {
    let value = value.trim_ascii();
    count(value.strip_suffix(b"%").unwrap_or(value), MAX_PERCENT)
}

/// A size, or `Some(None)` for off, which zero is too in any unit.
pub fn size_or_off(value: &[u8]) -> Option<Option<usize>> {
    let bytes = if is_off(value) { 0 } else { size(value)? };
    Some((bytes > 0).then_some(bytes))
}

/// A size, or `Some(None)` for no cap.
pub fn cap(value: &[u8]) -> Option<Option<usize>> {
    match value {
        _ if is_unlimited(value) => Some(None),
        _ if is_on(value) => None,
        _ => size_or_off(value),
    }
}

/// Bytes, perhaps with a fraction, an exponent and a unit. All units are powers of 1024.
pub fn size(value: &[u8]) -> Option<usize> {
    let value = str::from_utf8(value).ok()?.trim_ascii();
    let amount = value.trim_end_matches(|it: char| it.is_ascii_alphabetic());
    let scale = unit(value.strip_prefix(amount)?.as_bytes())?;
    let amount = amount.strip_prefix('+').unwrap_or(amount).trim_ascii_end();
    let (mantissa, exponent) = amount.split_once(['e', 'E']).unwrap_or((amount, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut digits = whole.chars().chain(fraction.chars()).peekable();
    digits.peek()?;
    let digits = digits.try_fold(0_u128, |sum, digit| {
        sum.checked_mul(10)?.checked_add(digit.to_digit(10)?.into())
    })?;
    let power = i64::from(exponent.parse::<i32>().ok()?) - fraction.len() as i64;
    let ten_to = |power: i64| 10_u128.checked_pow(power.max(0).try_into().ok()?);
    let bytes =
        (digits.checked_mul(scale)?.checked_mul(ten_to(power)?)?).checked_div(ten_to(-power)?)?;
    // Whoever writes 1.5 has forgotten the unit.
    let lacks_unit = scale == 1 && power < 0 && bytes < 1024;
    (!lacks_unit && bytes <= isize::MAX as u128).then_some(bytes as usize)
}

fn unit(name: &[u8]) -> Option<u128> {
    if is_among(name, &["", "b"]) {
        return Some(1);
    }
    let (prefix, rest) = name.split_first()?;
    let power = (b"KMGT".iter()).position(|it| it.eq_ignore_ascii_case(prefix))?;
    is_among(rest, &["", "b", "ib"]).then_some(1024 << (10 * power))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_sizes_as_people_and_scripts_write_them() {
        for (text, bytes) in [
            ("0", 0),
            ("4096", 4096),
            (" 64m ", 64 << 20),
            ("1.5 GiB", 3 << 29),
            (".5G", 1 << 29),
            ("+2.kb", 2048),
            ("1.5e+09", 1_500_000_000),
            ("858993459.2", 858_993_459),
        ] {
            assert_eq!(size(text.as_bytes()), Some(bytes), "{text:?}");
        }
        for bad in "|-1M|M|.|1.5|1e|1e99|1.2.3K|12 parsecs|1,5G|99999999999T|inf".split('|') {
            assert_eq!(size(bad.as_bytes()), None, "{bad:?}");
        }
    }
}
