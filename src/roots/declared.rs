//! What a cooperating program, or `CGC_KEEP`, says about roots.

use crate::base::relaxed::Flag;
use crate::base::{Address, Extent};
use crate::heap::state::Flags;
use crate::heap::{Object, View};
use crate::mark::Marker;
use crate::os::{Errno, Lock, Map, Table};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Added,
    Excluded,
}

pub(super) struct Declared {
    ranges: Table<(Extent, Role)>,
    /// How many times each object, by its start, is pinned.
    pins: Map<usize>,
}

pub(super) static DECLARED: Lock<Declared> = Lock::new(Declared {
    ranges: Table::new(),
    pins: Map::new(),
});
static ANY_KEPT: Flag = Flag::new(false);

pub fn declare(range: Extent, role: Role) -> Result<(), Errno> {
    if range.end < range.start {
        return Err(Errno::INVALID);
    }
    DECLARED.lock().ranges.push((range, role))
}

pub fn forget(range: Extent) -> Result<(), Errno> {
    let ranges = &mut DECLARED.lock().ranges;
    let index = ranges
        .iter()
        .rposition(|entry| entry.0 == range)
        .ok_or(Errno::INVALID)?;
    ranges.copy_within(index + 1.., index);
    ranges.truncate(ranges.len() - 1);
    Ok(())
}

fn allocated_around(address: Address) -> Result<Object, Errno> {
    Object::containing(address)
        .filter(|object| object.state.get().is_allocated())
        .ok_or(Errno::INVALID)
}

pub fn pin(address: Address) -> Result<(), Errno> {
    let pins = &mut DECLARED.lock().pins;
    let object = allocated_around(address)?;
    *pins.entry(object.extent.start.0)? += 1;
    object.add_flags(Flags::PINNED);
    Ok(())
}

pub fn unpin(address: Address) -> Result<(), Errno> {
    let pins = &mut DECLARED.lock().pins;
    let start = allocated_around(address)?.extent.start.0;
    let count = pins.get_mut(start).ok_or(Errno::INVALID)?;
    *count -= 1;
    if *count == 0 {
        pins.remove(start);
    }
    Ok(())
}

/// Drops the pins of an object that is being freed.
pub fn unpin_all(object: Object) {
    DECLARED.lock().pins.remove(object.extent.start.0);
}

/// Makes an object a root until it is freed.
pub fn keep(object: Object) {
    ANY_KEPT.set(true);
    object.add_flags(Flags::KEPT);
}

/// `heap` must cover all that the marker may reclaim. So `CGC_KEEP` rules out marking beside the program.
pub(super) fn keep_objects(heap: View, marker: &mut dyn Marker) {
    DECLARED
        .lock()
        .pins
        .iter()
        .for_each(|(start, _)| marker.scan_word(start));
    if ANY_KEPT.get() {
        heap.for_each_object(|object| {
            if object.flags().has(Flags::KEPT) {
                marker.keep(object);
            }
        });
    }
}

fn for_each(role: Role, mut visit: impl FnMut(Extent) -> Result<(), Errno>) -> Result<(), Errno> {
    DECLARED
        .lock()
        .ranges
        .iter()
        .filter(|entry| entry.1 == role)
        .try_for_each(|entry| visit(entry.0))
}

pub(super) fn for_each_added(visit: impl FnMut(Extent) -> Result<(), Errno>) -> Result<(), Errno> {
    for_each(Role::Added, visit)
}

pub(super) fn add_excluded(skipped: &mut Table<Extent>) -> Result<(), Errno> {
    for_each(Role::Excluded, |range| skipped.push(range))
}
