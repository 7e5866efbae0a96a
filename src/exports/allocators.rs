//! What `cshim/allocators` builds `operator new` and the calls of other allocators from.

use crate::base::Address;
use crate::heap::{self, footprint, room};
use crate::malloc::call_site::CallSite;
use crate::malloc::{allocate, foreign, release, resize};

/// `on_miss` may throw, so the call must stay a tail call: no frame of ours may be unwound.
extern "C" fn from_cache(
    size: usize,
    site: CallSite,
    on_miss: extern "C" fn(usize, CallSite) -> Address,
) -> Address {
    allocate::cached(size, site).unwrap_or_else(|| on_miss(size, site))
}

extern "C" fn reallocate(block: Address, size: usize, site: CallSite) -> Address {
    resize::realloc(block, size, site)
}

extern "C" fn free(block: Address) {
    release::free(block);
}

extern "C" fn is_in_heap(address: Address) -> bool {
    heap::extent().contains(address)
}

extern "C" fn bytes_in_use() -> usize {
    room::in_use_by_program()
}

extern "C" fn footprint() -> usize {
    footprint::bytes().max(bytes_in_use())
}

share_with_shim! {
    cgc_allocate = allocate::any,
    cgc_allocate_from_cache = from_cache,
    cgc_allocate_after_miss = allocate::miss::<false>,
    cgc_reallocate = reallocate,
    cgc_free = free,
    cgc_usable_size = allocate::usable_size,
    cgc_good_size = allocate::good_size,
    cgc_is_in_heap = is_in_heap,
    cgc_bytes_in_use = bytes_in_use,
    cgc_footprint = footprint,
    cgc_set_foreign_handler = foreign::set_handler,
}
