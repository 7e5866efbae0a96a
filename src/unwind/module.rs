//! Asks the dynamic loader which executable or library holds an address. Unlike
//! `dl_iterate_phdr` and `dladdr`, `_dl_find_object` takes no lock.

use core::ffi::{CStr, c_char, c_int};
use core::iter::successors;
use core::mem::MaybeUninit;
use core::ptr;

/// The public beginning of glibc's `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: *const c_char,
    dynamic: usize,
    next: *const LinkMap,
    previous: *const LinkMap,
}

/// glibc's `struct dl_find_object`.
#[repr(C)]
struct Answer {
    flags: u64,
    module: Module,
    reserved: [u64; 7],
}

unsafe extern "C" {
    fn _dl_find_object(address: usize, answer: *mut Answer) -> c_int;
}

/// A loaded module. Good while it stays loaded, as it does while its code is on a stack.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Module {
    start: usize,
    end: usize,
    link_map: *const LinkMap,
    /// `.eh_frame_hdr`, or 0.
    pub(super) table_header: usize,
}

impl Module {
    #[inline]
    pub fn containing(address: usize) -> Option<Self> {
        let mut answer = MaybeUninit::<Answer>::uninit();
        let answer = answer.as_mut_ptr();
        // SAFETY: the call takes any address, and fills in these fields when it returns 0.
        unsafe { (_dl_find_object(address, answer) == 0).then(|| (*answer).module) }
    }

    #[inline]
    pub fn contains(&self, address: usize) -> bool {
        (self.start..self.end).contains(&address)
    }

    /// The modules that are loaded. Nothing may be unloaded meanwhile.
    pub fn all() -> impl Iterator<Item = Self> {
        let ours = Self::containing(Self::containing as *const () as usize);
        // SAFETY: the entries are those of loaded modules.
        unsafe {
            let ours = ours.map(|module| &*module.link_map);
            let first = successors(ours, |entry| entry.previous.as_ref()).last();
            successors(first, |entry| entry.next.as_ref())
                .filter_map(|entry| Self::containing(entry.dynamic))
        }
    }

    /// Its lowest address, or that of one segment if there are gaps between them.
    pub fn start(&self) -> usize {
        self.start
    }

    /// Numbers that, with the name, tell it from another that was loaded in its place.
    pub fn shape(&self) -> [usize; 2] {
        [self.bias(), self.table_header]
    }

    /// What was added to the addresses in the file when it was loaded.
    pub fn bias(&self) -> usize {
        // SAFETY: the link map lives as long as the module is loaded.
        unsafe { (*self.link_map).bias }
    }

    /// The path by which it was loaded; empty for the executable.
    pub fn given_name(&self) -> &[u8] {
        match self.name().to_bytes() {
            [] => crate::os::process::run_as(),
            name => name,
        }
    }

    pub fn name(&self) -> &CStr {
        // SAFETY: as for `bias`; the loader always sets a name.
        unsafe { CStr::from_ptr((*self.link_map).name) }
    }

    /// Whether it is sure never to be unloaded. `dlopen` appends to the loader's list, so whatever
    /// precedes the loader's own entry came with the program, and those links never change.
    pub fn is_permanent(&self) -> bool {
        // SAFETY: takes no pointer.
        let loader = Self::containing(unsafe { libc::getauxval(libc::AT_BASE) } as usize);
        let mut entry = loader.map_or(ptr::null(), |loader| loader.link_map);
        while !entry.is_null() && entry != self.link_map {
            // SAFETY: the entry is one of those that are never freed.
            entry = unsafe { (*entry).previous };
        }
        !entry.is_null()
    }
}
