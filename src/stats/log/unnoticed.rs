//! Opening files beside a running program.

use crate::os::signal::Blocked;
use crate::os::{Errno, proxy, thread};

/// Does `work` in a proxy's table if the program's is full, or its threads might miss a number.
pub(super) fn unnoticed<J: Copy + 'static, R: Copy + 'static>(
    job: J,
    work: fn(&J) -> Result<R, Errno>,
) -> Result<R, Errno> {
    let _blocked = Blocked::all_but_deferred();
    match thread::is_alone().then(|| work(&job)) {
        None | Some(Err(Errno(libc::EMFILE))) => {}
        Some(outcome) => return outcome,
    }
    proxy::FOR_LOG
        .run_with_own_files((job, work), |(job, work), _| work(job))?
        .unwrap_or_else(|| work(&job))
}
