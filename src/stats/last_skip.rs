//! Why the last cycle was skipped, kept as text for `cgc status`.

use crate::base::relaxed::U8;
use crate::base::text::Text;
use crate::roots::SkipCause;

const BYTES: usize = 160;

/// Ends with a NUL. Written under the collector's lock.
pub static CAUSE: [U8; BYTES] = [const { U8::new(0) }; BYTES];

pub(super) fn note(cause: SkipCause) {
    let text = Text::<BYTES>::format(format_args!("{cause}"));
    let bytes = text.as_c_str().to_bytes_with_nul();
    // The first byte comes last, so that a reader finds no text or a whole one.
    for (place, &byte) in CAUSE.iter().zip(bytes).rev() {
        place.set(byte);
    }
}

pub(super) fn forget() {
    CAUSE[0].set(0);
}
