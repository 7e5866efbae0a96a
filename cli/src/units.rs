//! Quantities written for people, to about three significant digits.

/// `512 B`, `1.5 KiB`, `460 MiB`.
pub fn bytes(count: u64) -> String {
    let mut value = count as f64;
    for unit in ["B", "KiB", "MiB", "GiB", "TiB", "PiB"] {
        if value < 1023.5 {
            return format!("{} {unit}", number(value));
        }
        value /= 1024.0;
    }
    format!("{} EiB", number(value))
}

/// For an estimate: `1.5 KiB`, `31 MiB`, `460 MiB`.
pub fn bytes_roughly(count: u64) -> String {
    let unit = 1 << (count.max(1).ilog2() / 10 * 10);
    let tenths = two_digits((count as f64 / unit as f64 * 10.0).round() as u64);
    bytes((tenths as f64 / 10.0 * unit as f64).round() as u64)
}

/// Rounded to two significant digits.
pub fn two_digits(count: u64) -> u64 {
    let step = 10_u64.pow(count.max(10).ilog10() - 1);
    count.saturating_add(step / 2) / step * step
}

/// `412 µs`, `12.5 ms`, `3 s`, `2.5 min`, `36 h`.
pub fn duration(seconds: f64) -> String {
    let (value, unit) = match seconds {
        0.0 => (0.0, "s"),
        ..0.001 => (seconds * 1e6, "µs"),
        ..1.0 => (seconds * 1e3, "ms"),
        ..120.0 => (seconds, "s"),
        ..7200.0 => (seconds / 60.0, "min"),
        ..172_800.0 => (seconds / 3600.0, "h"),
        _ => (seconds / 86_400.0, "d"),
    };
    format!("{} {unit}", number(value))
}

/// `0.0412`, `12.5`, `76000`: never an exponent or a trailing zero after the point.
pub fn number(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 9.0) as usize;
    let text = format!("{value:.decimals$}");
    match decimals {
        0 => text,
        _ => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn picks_the_unit_and_rounds() {
        assert_eq!(bytes(0), "0 B");
        assert_eq!(bytes(1000), "1000 B");
        assert_eq!(bytes(1536), "1.5 KiB");
        assert_eq!(bytes((1 << 20) - 1), "1 MiB");
        assert_eq!(bytes(u64::MAX), "16 EiB");
        assert_eq!(bytes_roughly(31_593_472), "30 MiB");
        assert_eq!(bytes_roughly(1580), "1.5 KiB");
        assert_eq!(bytes_roughly(0), "0 B");
        assert_eq!([7, 99, 61_706].map(two_digits), [7, 99, 62_000]);
        assert_eq!(duration(0.0), "0 s");
        assert_eq!(duration(0.000_412_3), "412 µs");
        assert_eq!(duration(0.1), "100 ms");
        assert_eq!(duration(150.0), "2.5 min");
    }
}
