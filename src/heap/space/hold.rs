//! While mappings are held, the small space is not unmapped and no page of the heap moves. A marker
//! that runs beside the program reads the one in place, and would lose track of the other.

use crate::base::Stopped;
use crate::base::relaxed::Flag;

/// Read under a space's lock, which no stopped thread holds.
static IS_HELD: Flag = Flag::new(false);

pub fn hold_mappings(_: &Stopped) {
    IS_HELD.set(true);
}

pub fn release_mappings() {
    IS_HELD.set(false);
}

pub fn is_held() -> bool {
    IS_HELD.get()
}
