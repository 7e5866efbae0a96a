//! The malloc family, with glibc's conventions.

use crate::base::text::Text;
use crate::base::{Address, WORD};
use crate::heap::{address_space, footprint, room};
use crate::malloc::call_site::CallSite;
use crate::malloc::{allocate, release, resize};
use crate::os::{Errno, PAGE, file};
use crate::stats;
use libc::c_int;

/// Exports one body under each of several names. Each gets its own copy of the fast path.
macro_rules! export {
    ($(fn $($name:ident)|+ ($($parameters:tt)*) -> $result:ty $body:block)+) => {
        $(export!(@each [$($name)+] ($($parameters)*) $result $body);)+
    };
    (@each [$($name:ident)+] $parameters:tt $result:tt $body:block) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name $parameters -> $result $body
    )+};
}

/// As `export`, for what allocates. The body's last parameter is the stack pointer as it was on entry.
macro_rules! export_with_site {
    ($(fn $($name:ident)|+ ($($parameter:ident: $type:ty),+) -> $result:ty $body:block)+) => {
        $(const _: () = {
            extern "C" fn body($($parameter: $type),+) -> $result $body
            export_with_site!(@each [$($name)+] body [$($parameter)+]);
        };)+
    };
    (@each [$($name:ident)+] $body:ident $parameters:tt) => {
        $($crate::arch::symbols::alias_with_stack_pointer!($name = $body $parameters);)+
    };
}
pub(super) use export_with_site;

fn memalign_any(alignment: usize, size: usize, site: CallSite) -> Address {
    match alignment.checked_next_power_of_two() {
        Some(alignment) => allocate::aligned(size, alignment, site),
        None => {
            Errno::INVALID.set();
            Address::NULL
        }
    }
}

export_with_site! {
    fn malloc | __libc_malloc (size: usize, site: CallSite) -> Address {
        allocate::malloc(size, site)
    }

    fn calloc | __libc_calloc (count: usize, size: usize, site: CallSite) -> Address {
        allocate::zeroed(count.saturating_mul(size), site)
    }

    fn realloc | __libc_realloc (block: Address, size: usize, site: CallSite) -> Address {
        resize::realloc(block, size, site)
    }

    fn reallocarray | __libc_reallocarray (block: Address, count: usize, size: usize, site: CallSite) -> Address {
        resize::realloc(block, count.saturating_mul(size), site)
    }

    fn memalign | aligned_alloc | __libc_memalign (alignment: usize, size: usize, site: CallSite) -> Address {
        memalign_any(alignment, size, site)
    }

    fn valloc | __libc_valloc (size: usize, site: CallSite) -> Address {
        allocate::aligned(size, PAGE, site)
    }

    fn pvalloc | __libc_pvalloc (size: usize, site: CallSite) -> Address {
        allocate::aligned(size.checked_next_multiple_of(PAGE).unwrap_or(usize::MAX), PAGE, site)
    }

    fn posix_memalign (result: *mut Address, alignment: usize, size: usize, site: CallSite) -> c_int {
        if !alignment.is_power_of_two() || alignment < WORD {
            return libc::EINVAL;
        }
        let block = allocate::aligned(size, alignment, site);
        if block.is_null() {
            return libc::ENOMEM;
        }
        // SAFETY: the caller offers a place for the result.
        unsafe { result.write_unaligned(block) };
        0
    }
}

export! {
    fn free | cfree | __libc_free (block: Address) -> () {
        release::free(block);
    }

    fn free_sized (block: Address, _size: usize) -> () {
        release::free(block);
    }

    fn free_aligned_sized (block: Address, _alignment: usize, _size: usize) -> () {
        release::free(block);
    }

    fn malloc_usable_size (block: Address) -> usize {
        allocate::usable_size(block)
    }

    fn malloc_trim (_pad: usize) -> c_int {
        room::give_back_all().into()
    }

    // Most of glibc's tuning has no meaning here, but programs may treat a refusal as fatal.
    fn mallopt | __libc_mallopt (parameter: c_int, value: c_int) -> c_int {
        address_space::tune(parameter, value);
        1
    }

    fn mallinfo2 () -> HeapInfo<usize> {
        HeapInfo::now(|bytes| bytes)
    }

    fn mallinfo | __libc_mallinfo () -> HeapInfo<c_int> {
        HeapInfo::now(|bytes| bytes as c_int)
    }

    fn malloc_stats () -> () {
        let summary = Text::<1024>::format(format_args!("{}", stats::totals()));
        let _ = file::write_all(libc::STDERR_FILENO, summary.as_bytes());
    }
}

/// Both `struct mallinfo` and `struct mallinfo2`.
#[derive(Default)]
#[repr(C)]
struct HeapInfo<T> {
    arena: T,
    of_glibc_alone: [T; 6],
    in_use: T,
    free: T,
    releasable: T,
}

impl<T: Default> HeapInfo<T> {
    fn now(convert: fn(usize) -> T) -> Self {
        let in_use = room::in_use_by_program();
        let arena = footprint::bytes().max(in_use);
        Self {
            arena: convert(arena),
            in_use: convert(in_use),
            free: convert(arena - in_use),
            ..Self::default()
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_info(options: c_int, stream: *mut libc::FILE) -> c_int {
    if options != 0 {
        return libc::EINVAL;
    }
    let HeapInfo { arena, free, .. } = HeapInfo::now(|bytes| bytes);
    let xml = Text::<512>::format(format_args!(
        "<malloc version=\"1\">\n\
         <total type=\"rest\" count=\"0\" size=\"{free}\"/>\n\
         <system type=\"current\" size=\"{arena}\"/>\n\
         <system type=\"max\" size=\"{}\"/>\n\
         </malloc>\n",
        footprint::peak_bytes()
    ));
    // SAFETY: the caller offers an open stream.
    unsafe { libc::fputs(xml.as_c_str().as_ptr(), stream) };
    0
}
