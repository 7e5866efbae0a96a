//! The raw system call, which leaves `errno` alone.

use super::sandbox;
use crate::arch::linux;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

impl Errno {
    pub const NO_MEMORY: Self = Self(libc::ENOMEM);
    pub const INVALID: Self = Self(libc::EINVAL);

    /// Whether the kernel lacks the call, or a filter forbids it.
    pub fn is_refusal(self) -> bool {
        matches!(self.0, libc::ENOSYS | libc::EPERM)
    }

    /// Whether memory or descriptors have run out, which may pass.
    pub fn is_shortage(self) -> bool {
        matches!(self.0, libc::ENOMEM | libc::EMFILE | libc::ENFILE)
    }

    /// Makes this the calling thread's `errno`.
    pub fn set(self) {
        // SAFETY: glibc returns the address of this thread's own errno.
        unsafe { *libc::__errno_location() = self.0 }
    }
}

impl core::fmt::Display for Errno {
    fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
        unsafe extern "C" {
            safe fn strerrordesc_np(error: i32) -> *const core::ffi::c_char;
        }
        let text = strerrordesc_np(self.0);
        if text.is_null() {
            return write!(out, "error {}", self.0);
        }
        // SAFETY: a description from glibc is a constant C string.
        let text = unsafe { core::ffi::CStr::from_ptr(text) };
        out.write_str(text.to_str().unwrap_or("error"))
    }
}

/// Lets `sandbox` look a call up at compile time.
pub struct Number<const NUMBER: i64>;

/// # Safety
/// The arguments must be valid for the call, and its effect must not break Rust's rules.
#[inline(always)]
pub unsafe fn call<const NUMBER: i64, const N: usize>(
    _: Number<NUMBER>,
    given: [usize; N],
) -> Result<usize, Errno> {
    let mut arguments = [0; 6];
    arguments[..N].copy_from_slice(&given);
    if sandbox::refuses::<NUMBER>()
        || sandbox::is_active() && !sandbox::admits(NUMBER, &mut arguments)
    {
        return Err(Errno(libc::EPERM));
    }
    // SAFETY: the caller's promise.
    unsafe { call_unchecked(NUMBER, arguments) }
}

/// # Safety
/// As for [`call`].
#[inline(always)]
pub unsafe fn call_unchecked(number: i64, arguments: [usize; 6]) -> Result<usize, Errno> {
    // SAFETY: the caller's promise.
    let result = unsafe { linux::system_call(number, arguments) };
    match result {
        -4095..0 => Err(Errno(-result as i32)),
        _ => Ok(result as usize),
    }
}

/// `syscall!(SYS_close, fd)`: [`call`] with each argument cast to a word. The number goes on
/// record for [`sandbox::own_calls`].
#[macro_export]
macro_rules! syscall {
    ($number:ident $(, $argument:expr)* $(,)?) => {{
        #[used]
        #[unsafe(link_section = "cgc_calls")]
        static NUMBER: i64 = libc::$number;
        $crate::os::sys::call(
            $crate::os::sys::Number::<{ libc::$number }>,
            [$($argument as usize),*],
        )
    }};
}
