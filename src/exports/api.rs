//! The calls of `cgc.h`.

use super::malloc::export_with_site;
use crate::base::{Address, Extent};
use crate::malloc::allocate;
use crate::malloc::call_site::CallSite;
use crate::os::Errno;
use crate::roots::declared::{self, Role};
use crate::{collect, malloc, stats};

fn status(outcome: Result<(), Errno>) -> i32 {
    outcome.map_err(Errno::set).map_or(-1, |()| 0)
}

#[unsafe(no_mangle)]
extern "C" fn cgc_collect() -> i32 {
    if malloc::collect_now() { 0 } else { -1 }
}

#[unsafe(no_mangle)]
extern "C" fn cgc_pause() {
    collect::suspend();
}

#[unsafe(no_mangle)]
extern "C" fn cgc_resume() {
    collect::resume();
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cgc_get_stats(into: *mut u8, size: usize) {
    let totals = stats::totals();
    if !into.is_null() {
        // SAFETY: the caller offers `size` bytes.
        unsafe {
            into.write_bytes(0, size);
            into.copy_from_nonoverlapping(
                (&raw const totals).cast(),
                size.min(size_of_val(&totals)),
            );
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn cgc_pin(pointer: Address) -> i32 {
    status(declared::pin(pointer))
}

#[unsafe(no_mangle)]
extern "C" fn cgc_unpin(pointer: Address) -> i32 {
    status(declared::unpin(pointer))
}

export_with_site! {
    fn cgc_malloc_pointer_free (size: usize, site: CallSite) -> Address {
        allocate::pointer_free(size, site)
    }
}

#[unsafe(no_mangle)]
extern "C" fn cgc_add_roots(start: Address, size: usize) -> i32 {
    status(declared::declare(Extent::new(start, size), Role::Added))
}

#[unsafe(no_mangle)]
extern "C" fn cgc_exclude_roots(start: Address, size: usize) -> i32 {
    status(declared::declare(Extent::new(start, size), Role::Excluded))
}

#[unsafe(no_mangle)]
extern "C" fn cgc_forget_roots(start: Address, size: usize) -> i32 {
    status(declared::forget(Extent::new(start, size)))
}
