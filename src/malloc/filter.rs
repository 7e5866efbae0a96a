//! Running a seccomp filter, which is a classic BPF program, to learn what it does to a call.

use libc::sock_filter;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Allowed,
    /// The call returns an error.
    Fails,
    /// Anything else: a signal, or a decision by a supervisor.
    Fatal,
}

pub fn judge(filter: &[sock_filter], number: i64, arguments: [usize; 6]) -> Verdict {
    const X86_64: u32 = 0xC000_003E;
    // `struct seccomp_data`, with no instruction pointer.
    let mut data = [0; 16];
    data[..2].copy_from_slice(&[number as u32, X86_64]);
    for (halves, argument) in data[4..].chunks_mut(2).zip(arguments) {
        halves.copy_from_slice(&[argument as u32, (argument >> 32) as u32]);
    }
    match run(filter, &data).map(|result| (result & libc::SECCOMP_RET_ACTION_FULL, result as u16)) {
        Some((libc::SECCOMP_RET_ALLOW | libc::SECCOMP_RET_LOG, _)) => Verdict::Allowed,
        // With error 0 the call would seem to have worked.
        Some((libc::SECCOMP_RET_ERRNO, 1..)) => Verdict::Fails,
        _ => Verdict::Fatal,
    }
}

/// Jumps only lead forward, so this ends.
fn run(filter: &[sock_filter], data: &[u32; 16]) -> Option<u32> {
    use libc::*;
    let (mut a, mut x, mut scratch, mut next) = (0_u32, 0_u32, [0_u32; 16], 0);
    loop {
        let &sock_filter { code, jt, jf, k } = filter.get(next)?;
        next += 1;
        let code = u32::from(code);
        let operand = if code & BPF_X != 0 { x } else { k };
        match code & 0x07 {
            class @ (BPF_LD | BPF_LDX) => {
                *(if class == BPF_LD { &mut a } else { &mut x }) = match code & 0xE0 {
                    BPF_ABS => *data.get(k as usize / 4)?,
                    BPF_MEM => *scratch.get(k as usize)?,
                    BPF_LEN => size_of_val(data) as u32,
                    _ => k,
                }
            }
            BPF_ST => *scratch.get_mut(k as usize)? = a,
            BPF_STX => *scratch.get_mut(k as usize)? = x,
            BPF_ALU => {
                a = match code & 0xF0 {
                    BPF_ADD => a.wrapping_add(operand),
                    BPF_SUB => a.wrapping_sub(operand),
                    BPF_MUL => a.wrapping_mul(operand),
                    BPF_DIV => a.checked_div(operand)?,
                    BPF_OR => a | operand,
                    BPF_AND => a & operand,
                    BPF_XOR => a ^ operand,
                    BPF_LSH => a.wrapping_shl(operand),
                    BPF_RSH => a.wrapping_shr(operand),
                    BPF_NEG => a.wrapping_neg(),
                    _ => return None,
                }
            }
            BPF_JMP if code & 0xF0 == BPF_JA => next += k as usize,
            BPF_JMP => {
                let holds = match code & 0xF0 {
                    BPF_JEQ => a == operand,
                    BPF_JGT => a > operand,
                    BPF_JGE => a >= operand,
                    BPF_JSET => a & operand != 0,
                    _ => return None,
                };
                next += usize::from(if holds { jt } else { jf });
            }
            BPF_RET => return Some(if code & 0x10 != 0 { a } else { k }),
            _ if code & 0x80 != 0 => a = x,
            _ => x = a,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn judges_numbers_and_masked_arguments() {
        let step = |code, k, jt, jf| sock_filter { code, jt, jf, k };
        let (load, and, equals, end) = (0x20, 0x54, 0x15, 0x06);
        let filter = [
            step(load, 0, 0, 0),
            step(equals, libc::SYS_madvise as u32, 0, 5),
            step(load, 32, 0, 0),
            step(and, 0xFF, 0, 0),
            step(equals, 4, 0, 1),
            step(end, libc::SECCOMP_RET_ALLOW, 0, 0),
            step(end, libc::SECCOMP_RET_ERRNO | 22, 0, 0),
            step(end, libc::SECCOMP_RET_TRAP, 0, 0),
        ];
        let advise = |advice| judge(&filter, libc::SYS_madvise, [0, 0, advice, 0, 0, 0]);
        assert_eq!(
            [advise(0x104), advise(14)],
            [Verdict::Allowed, Verdict::Fails]
        );
        assert_eq!(judge(&filter, libc::SYS_read, [0; 6]), Verdict::Fatal);
        assert_eq!(judge(&filter[..2], libc::SYS_read, [0; 6]), Verdict::Fatal);
    }
}
