//! This thread's own words. All start as zero.

use crate::arch::tls::Slot;
pub use crate::arch::tls::control_block;

/// Bytes that the thread may allocate before it next takes the cold path.
pub const BUDGET: Slot<0> = Slot;
/// What the budget was last set to.
pub const GRANTED: Slot<8> = Slot;
/// The address of the thread's cache, or zero.
pub const CACHE: Slot<16> = Slot;
/// Frees made without a cache, or a marker that the thread has given its cache up.
pub const UNCACHED: Slot<24> = Slot;
/// Non-zero while the thread updates the record of epoll data.
pub const IN_EPOLL_RECORD: Slot<32> = Slot;
/// Where the next entry of the cache's list of freed slots goes, and where that list ends.
pub const FREED_NEXT: Slot<40> = Slot;
pub const FREED_END: Slot<48> = Slot;
/// What is added to a budget that was set to zero so that every allocation leaves the fast path.
pub const WIPING_BUDGET: Slot<56> = Slot;
/// Describes the thread's signal stack; see `world::signal_stacks`.
pub const SIGNAL_STACK: Slot<120> = Slot;
/// Bytes until the thread's next sample, and the mean that they were drawn with.
pub const SAMPLE_GAP: Slot<64> = Slot;
pub const SAMPLE_MEAN: Slot<72> = Slot;
/// How far down the thread's own stack is known to be readable.
pub const STACK_FLOOR: Slot<80> = Slot;
/// Non-zero while the thread records or looks up an allocation site.
pub const IN_TRACKER: Slot<88> = Slot;
/// While sites are tracked: how many cold paths the thread is in, and a signal that waits for that.
pub const BUSY: Slot<96> = Slot;
pub const PUT_OFF_SIGNAL: Slot<104> = Slot;

/// Ends the current budget, and returns how much was allocated on it.
pub fn take_spent_budget() -> usize {
    let spent = GRANTED.get().wrapping_sub(BUDGET.get());
    GRANTED.set(0);
    WIPING_BUDGET.set(0);
    BUDGET.set(0);
    spent
}
