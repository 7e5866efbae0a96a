//! What the ABI adds to DWARF's call frame information.

pub const FRAME_POINTER: usize = 6;
pub const STACK_POINTER: usize = 7;

/// How far the code at `pc` has moved the stack pointer, if `operations` are those of a 16-byte PLT
/// entry, which has pushed a word from some point on: `+ ((rip & 15 >= point) << 3)`.
pub fn pushed_in_plt(operations: &[u8], pc: usize) -> Option<isize> {
    const OP_LITERAL_0: u8 = 0x30;
    let [0x80, 0, 0x3f, 0x1a, point, 0x2a, 0x33, 0x24, 0x22] = operations else {
        return None;
    };
    Some(isize::from(pc % 16 >= point.checked_sub(OP_LITERAL_0)?.into()) * 8)
}
