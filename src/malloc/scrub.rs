//! Leaving no stale pointer behind.
//!
//! One dead word can hold a whole leaked queue. The cold paths spill heap addresses into their
//! frames, and a later frame of the program that it does not fill, such as a line buffer, would
//! show them to every collection. So those frames are wiped on the way out. The loader leaves
//! such words too, as it binds a function at its first call.

use super::call_site::CallSite;
use crate::base::relaxed::Word;
use crate::base::{Address, Extent, KIB, MIB, WORD};
use crate::heap;
use crate::os::{memory, process};
use crate::roots::stacks;
use crate::unwind::Frame;
use core::arch::naked_asm;

/// As deep as the cold paths go with a heap address in hand.
const WIPED_BYTES: usize = KIB;

/// Where the loader starts. Known from the first allocation on.
static LOADER: Word = Word::new(0);

fn loader() -> Extent {
    Extent::new(Address(LOADER.get()), MIB)
}

pub type ColdPath<A, B, C, D> = extern "C" fn(A, B, C, D) -> Address;

/// Calls `path` with the four words before it, and wipes the stack and registers that it used.
#[inline(always)]
pub fn call<A, B, C, D>(a: A, b: B, c: C, d: D, path: ColdPath<A, B, C, D>) -> Address {
    const { assert!(size_of::<(A, B, C, D)>() <= 32) };
    type Caller<A, B, C, D> = extern "C" fn(A, B, C, D, ColdPath<A, B, C, D>) -> Address;
    // SAFETY: each argument travels in a register of its own, which the trampoline leaves alone.
    let call =
        unsafe { core::mem::transmute::<unsafe extern "C" fn(), Caller<A, B, C, D>>(trampoline) };
    call(a, b, c, d, path)
}

#[unsafe(naked)]
unsafe extern "C" fn trampoline() {
    naked_asm!(
        ".cfi_startproc",
        "push 0",
        ".cfi_adjust_cfa_offset 8",
        "call r8",
        "sub rsp, {bytes}",
        ".cfi_adjust_cfa_offset {bytes}",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "xorps xmm\\number, xmm\\number",
        ".endr",
        "mov ecx, {bytes}",
        "2:",
        ".irp offset, 16, 32, 48, 64, 80, 96, 112, 128",
        "movups [rsp + rcx - \\offset], xmm0",
        ".endr",
        "sub ecx, 128",
        "jnz 2b",
        ".irp register, edx, esi, edi, r8d, r9d, r10d, r11d",
        "xor \\register, \\register",
        ".endr",
        "add rsp, {bytes} + 8",
        ".cfi_def_cfa_offset 8",
        "ret",
        ".cfi_endproc",
        bytes = const WIPED_BYTES,
    )
}

/// Whether the call must go through [`keeping_vectors`].
#[inline(always)]
pub fn is_from_loader(site: CallSite) -> bool {
    loader().contains(Address(site.return_address()))
}

/// Calls `path` with the two words before it, and leaves the SSE registers as they were.
///
/// Code that uses TLS descriptors counts on that when its first access makes the loader allocate.
/// The loader of glibc 2.36 does not save them, and gets by because glibc's `malloc` uses few.
#[unsafe(naked)]
pub extern "C" fn keeping_vectors(
    size: usize,
    site: CallSite,
    path: extern "C" fn(usize, CallSite) -> Address,
) -> Address {
    naked_asm!(
        ".cfi_startproc",
        "sub rsp, 264",
        ".cfi_adjust_cfa_offset 264",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movups [rsp + 16 * \\number], xmm\\number",
        ".endr",
        "call rdx",
        ".irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15",
        "movups xmm\\number, [rsp + 16 * \\number]",
        "and qword ptr [rsp + 16 * \\number], 0",
        "and qword ptr [rsp + 16 * \\number + 8], 0",
        ".endr",
        "add rsp, 264",
        ".cfi_def_cfa_offset 8",
        "ret",
        ".cfi_endproc",
    )
}

/// Wipes the heap addresses that the loader's resolver has saved in the dead part of the stack.
///
/// What lies so far down may be another coroutine's stack, so nothing is wiped blindly: only beside
/// the address to which the resolver's one call returns, and only on the thread's own stack.
#[cold]
#[inline(never)]
pub fn after_loader() {
    /// The resolver saves the vector registers first, which takes up to 3 KiB.
    const DEPTH: usize = 6 * KIB;
    /// The argument registers lie above that address, and its callee's saved registers below.
    const SAVED_BYTES: usize = 8 * WORD;
    const AFTER_CALL: [u8; 3] = [0x49, 0x89, 0xC3]; // mov r11, rax
    LOADER.raise_to(process::auxiliary_value(libc::AT_BASE));
    let loader = loader();
    let sp = Address(Frame::current().sp);
    // The gap is for the functions that this one calls.
    let dead = Extent::between(sp - DEPTH, sp - KIB / 2).shrink_to(2 * WORD);
    if loader.start.is_null() || !stacks::is_readable_down_to(dead.start, sp) {
        return;
    }
    let word = |at: Extent| at.start.as_ptr::<Address>();
    // SAFETY: `dead` is readable, and code is read only once it has proved so. On the thread's own
    // stack nothing beneath this frame is in use.
    unsafe {
        // Calls keep the stack aligned, so only every other word can be a return address.
        for pair in 0..dead.len() / (2 * WORD) {
            let place = dead.start + (2 * pair + 1) * WORD;
            let code = place.as_ptr::<Address>().read_volatile();
            if !loader.contains(code) {
                continue;
            }
            let saved = Extent::between(place - SAVED_BYTES, place + WORD + SAVED_BYTES);
            let stale = || {
                (saved.intersect(dead).pieces(WORD).map(word))
                    .filter(|word| heap::extent().contains(word.read_volatile()))
            };
            if stale().next().is_some()
                && memory::is_readable(code)
                && code.load::<[u8; 3]>() == AFTER_CALL
                && stacks::is_on_own_stack()
            {
                stale().for_each(|word| word.write_volatile(Address::NULL));
            }
        }
    }
}
