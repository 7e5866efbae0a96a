//! Bringing every thread to the cold path of `malloc` at once. One that
//! allocates slowly would otherwise go unseen for as long as its budget lasts.

use crate::base::Stopped;
use crate::os::glibc::Layout;
use crate::os::tls;

/// Also forgets the gaps of an earlier profile.
pub fn end_all(_: &Stopped) {
    let Some(glibc) = Layout::find() else { return };
    let _ = glibc.for_each_thread(|thread| {
        let words = [
            tls::BUDGET.address_in(thread.block),
            tls::WIPING_BUDGET.address_in(thread.block),
            tls::SAMPLE_GAP.address_in(thread.block),
            tls::SAMPLE_MEAN.address_in(thread.block),
        ];
        for word in words.into_iter().filter(|_| thread.id > 0) {
            // SAFETY: the words are those of a thread that is stopped, or of this one. Zero is valid
            // for each at any instruction: it only sends the next allocation down the cold path.
            unsafe { word.as_ptr::<usize>().write_volatile(0) };
        }
    });
}
