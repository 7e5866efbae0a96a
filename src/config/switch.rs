//! The usual spellings of "off" and "on". The command includes this file, so its flags take the same.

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
