//! Guessing which name a misspelt one stands for.

/// Longer names are compared by their start.
const LONGEST: usize = 32;
const MOST_SLIPS: usize = 2;
/// Names that share so many letters in a row are related, as `HEAP_LIMIT` and `MAX_HEAP` are.
const STEM: usize = 4;

/// The name that is the fewest edits from `typed`, among those that resemble it at all.
pub fn nearest<'a>(typed: &[u8], names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed = &typed[..typed.len().min(LONGEST)];
    names
        .map(|name| (edits(typed, name.as_bytes()), name))
        .filter(|&(edits, name)| edits <= MOST_SLIPS || share_a_stem(typed, name.as_bytes()))
        .min_by_key(|&(edits, _)| edits)
        .map(|(_, name)| name)
}

/// The Levenshtein distance, whatever the letters' case.
fn edits(typed: &[u8], name: &[u8]) -> usize {
    let mut row: [usize; LONGEST + 1] = core::array::from_fn(|column| column);
    for letter in name {
        let mut diagonal = row[0];
        row[0] += 1;
        for (column, other) in typed.iter().enumerate() {
            let replaced = diagonal + usize::from(!letter.eq_ignore_ascii_case(other));
            diagonal = row[column + 1];
            row[column + 1] = replaced.min(diagonal + 1).min(row[column] + 1);
        }
    }
    row[typed.len()]
}

fn share_a_stem(typed: &[u8], name: &[u8]) -> bool {
    typed
        .windows(STEM)
        .any(|stem| name.windows(STEM).any(|it| it.eq_ignore_ascii_case(stem)))
}
