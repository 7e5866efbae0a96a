//! Formatting into a fixed buffer, and parsing numbers.

use core::ffi::CStr;
use core::fmt::{self, Write};

/// Up to `N - 1` bytes, always followed by a NUL. What does not fit is dropped.
#[derive(Clone, Copy)]
pub struct Text<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Default for Text<N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<const N: usize> Text<N> {
    pub const fn new() -> Self {
        Self {
            bytes: [0; N],
            len: 0,
        }
    }

    pub fn format(arguments: fmt::Arguments) -> Self {
        let mut text = Self::new();
        let _ = text.write_fmt(arguments);
        text
    }

    /// Appends, and tells whether everything fitted.
    pub fn push(&mut self, bytes: &[u8]) -> bool {
        let fitting = bytes.len().min(N - 1 - self.len);
        self.bytes[self.len..][..fitting].copy_from_slice(&bytes[..fitting]);
        self.len += fitting;
        fitting == bytes.len()
    }

    /// Ends the text with a line break, in place of its last byte if need be.
    pub fn end_line(&mut self) {
        self.len = self.len.min(N - 2);
        self.push(b"\n");
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

impl<const N: usize> Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes()).then_some(()).ok_or(fmt::Error)
    }
}

/// Shows bytes from a user on one line, shortened if they are many.
pub struct Shown<'a>(pub &'a [u8]);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (shown, rest) = self.0.split_at(self.0.len().min(200));
        for chunk in shown.utf8_chunks() {
            for character in chunk.valid().chars() {
                out.write_char(if character.is_control() {
                    '?'
                } else {
                    character
                })?;
            }
            chunk
                .invalid()
                .iter()
                .try_for_each(|_| out.write_char('?'))?;
        }
        out.write_str(if rest.is_empty() { "" } else { "..." })
    }
}

/// The value of `digits`, if there is at least one, nothing else, and no overflow.
pub fn number(digits: &[u8], radix: u32) -> Option<usize> {
    digits.first()?;
    digits.iter().try_fold(0_usize, |value, &digit| {
        let digit = char::from(digit).to_digit(radix)?;
        value
            .checked_mul(radix as usize)?
            .checked_add(digit as usize)
    })
}

/// The parts of `line` between runs of white space.
pub fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
}
