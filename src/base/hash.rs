//! 64-bit hashes, wide enough to stand for the things themselves.

#[inline(always)]
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word ^ 0x2545_f491_4f6c_dd1d) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// The bytes as words, the last one padded with zeros.
pub fn as_words(bytes: &[u8]) -> impl Iterator<Item = u64> + Clone {
    let (whole, rest) = bytes.as_chunks();
    let last = rest
        .iter()
        .rev()
        .fold(0, |word, &byte| word << 8 | u64::from(byte));
    whole.iter().copied().map(u64::from_le_bytes).chain([last])
}
