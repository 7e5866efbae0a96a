//! Recognizing calls in machine code.

use crate::base::Address;

/// Whether this is the code to which the one call in the loader's resolver returns.
pub fn follows_call_in_resolver(code: [u8; 3]) -> bool {
    code == [0x49, 0x89, 0xC3] // mov r11, rax
}

/// The target of the direct call before `next`, also through the PLT or the GOT.
///
/// # Safety
/// `is_readable` must be right about each byte.
pub unsafe fn callee(next: Address, is_readable: fn(Address) -> bool) -> Option<usize> {
    let after = |end: Address, offset| {
        Address(
            end.0
                .wrapping_add_signed(i32::from_le_bytes(offset) as isize),
        )
    };
    let slot = match peek::<6>(next - 6, is_readable)? {
        [0xff, 0x15, a, b, c, d] => after(next, [a, b, c, d]),
        [_, 0xe8, a, b, c, d] => {
            let target = after(next, [a, b, c, d]);
            // A PLT entry jumps through its slot, perhaps after `endbr64` and a `bnd` prefix.
            let entry: [u8; 11] = peek(target, is_readable)?;
            let jump = entry
                .strip_prefix(&[0xf3, 0x0f, 0x1e, 0xfa])
                .unwrap_or(&entry);
            match *jump.strip_prefix(&[0xf2]).unwrap_or(jump) {
                [0xff, 0x25, a, b, c, d, ref rest @ ..] => {
                    after(target + (entry.len() - rest.len()), [a, b, c, d])
                }
                _ => return Some(target.0),
            }
        }
        [..] => return None,
    };
    peek(slot, is_readable).map(usize::from_ne_bytes)
}

/// Bytes that look like a call may be part of another instruction, and lead anywhere.
fn peek<const N: usize>(address: Address, is_readable: fn(Address) -> bool) -> Option<[u8; N]> {
    // SAFETY: both ends are readable, as the caller of `callee` promised.
    (is_readable(address) && is_readable(address + (N - 1))).then(|| unsafe { address.load() })
}
