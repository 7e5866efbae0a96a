//! Reading a seccomp filter, which is a classic BPF program, to learn what it leaves of our calls.

use crate::arch::linux::AUDIT_ARCH;
use crate::os::confinement::Restrictions;
use crate::os::sandbox::{self, RESIDENCY};
use crate::os::{child, pages, thread, writes};
use libc::*;

/// The calls that the shim and our assembly make of their own accord, or in place of one that a stop
/// has interrupted. The others are on record in [`sandbox::own_calls`].
#[rustfmt::skip]
const OTHER_CALLS: [i64; 13] = [
    SYS_clock_gettime, SYS_clone, SYS_epoll_pwait, SYS_exit, SYS_lseek, SYS_recvmsg,
    SYS_restart_syscall, SYS_rt_sigaction, SYS_rt_sigreturn, SYS_rt_sigsuspend, SYS_sendmsg,
    SYS_sendto, SYS_shmctl,
];

/// The index of an argument, and some values for it.
type Values = (usize, &'static [u64]);

/// An argument by which mild filters single out what is dangerous, with all the values that we give it.
fn known_argument(number: i64) -> Option<Values> {
    const FS_IOC_FIEMAP: u64 = 0xC020_660B;
    #[rustfmt::skip]
    const REQUESTS: [u64; 11] = [
        FIONREAD, FIOQSIZE, TCGETS, TIOCGPKT, TIOCOUTQ, pages::PAGEMAP_SCAN as _, FS_IOC_FIEMAP,
        writes::API as _, writes::REGISTER as _, writes::UNREGISTER as _, writes::PROTECT as _,
    ];
    const THREAD: u64 = thread::CLONE_FLAGS as u64;
    #[allow(non_upper_case_globals)]
    match number {
        SYS_ioctl => Some((1, &REQUESTS)),
        SYS_clone => Some((0, &[THREAD, THREAD | CLONE_FILES as u64])),
        // Any protection without `PROT_EXEC`.
        SYS_mmap | SYS_mprotect => Some((2, &[0, 1, 2, 3])),
        _ => None,
    }
}

/// The options of a call that must work. Any other may fail, as it would on an old kernel.
fn basic_options(number: i64) -> Option<Values> {
    #[rustfmt::skip]
    const OF_SOCKETS: [u64; 8] = [
        SO_ACCEPTCONN as _, SO_DOMAIN as _, SO_ERROR as _, SO_PEERCRED as _, SO_RCVLOWAT as _,
        SO_RCVTIMEO as _, SO_SNDTIMEO as _, SO_TYPE as _,
    ];
    #[allow(non_upper_case_globals)]
    match number {
        SYS_getsockopt => Some((2, &OF_SOCKETS)),
        SYS_ioctl => Some((1, &[FIONREAD, FIOQSIZE, TCGETS, TIOCGPKT, TIOCOUTQ])),
        SYS_madvise => Some((2, &[MADV_DONTNEED as _])),
        _ => None,
    }
}

/// What `filter` leaves to cgc. An empty one stands for strict mode.
pub fn restrictions(filter: &[sock_filter]) -> Restrictions {
    let (mut is_mild, mut refused) = (true, 0);
    for &number in sandbox::own_calls().iter().chain(&OTHER_CALLS) {
        let verdict = match judge_all(filter, number, known_argument(number)) {
            Verdict::Fails => judge_all(filter, number, basic_options(number)).min(Verdict::Fails),
            verdict => verdict,
        };
        match sandbox::group_of(number) as u16 {
            _ if verdict == Verdict::Allowed => {}
            // An error from one of these is no reason to do without the others.
            RESIDENCY if verdict == Verdict::Fails => {}
            0 => is_mild = false,
            group => refused |= group,
        }
    }
    // A child is made by the same call as a thread, and is of no use unless it can be waited for.
    const CHILD: u64 = child::CLONE_FLAGS as u64;
    if judge_all(
        filter,
        SYS_clone,
        Some((0, &[CHILD, CHILD | CLONE_FILES as u64])),
    ) != Verdict::Allowed
    {
        refused |= sandbox::group_of(SYS_wait4) as u16;
    }
    let allows = |(number, arguments): (i64, [usize; 6])| {
        judge(filter, number, arguments.map(|it| Some(it as u64))) == Verdict::Allowed
    };
    let calls = sandbox::MALLOC_CALLS.into_iter().rev();
    let only_calls = (!is_mild).then(|| calls.fold(0, |set, it| set << 1 | u8::from(allows(it))));
    Restrictions {
        only_calls,
        refused,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Allowed,
    /// The call returns an error.
    Fails,
    /// Anything else: a signal, or a decision by a supervisor.
    Fatal,
}

fn judge_all(filter: &[sock_filter], number: i64, given: Option<Values>) -> Verdict {
    let Some((index, values)) = given else {
        return judge(filter, number, [None; 6]);
    };
    values.iter().fold(Verdict::Allowed, |worst, &value| {
        let arguments = core::array::from_fn(|at| (at == index).then_some(value));
        worst.max(judge(filter, number, arguments))
    })
}

/// The worst that can happen to a call, whatever its address and the arguments that are not given.
fn judge(filter: &[sock_filter], number: i64, arguments: [Option<u64>; 6]) -> Verdict {
    // `struct seccomp_data`.
    let mut data = [None; 16];
    data[..2].copy_from_slice(&[Some(number as u32), Some(AUDIT_ARCH)]);
    for (halves, argument) in data[4..].chunks_mut(2).zip(arguments) {
        halves.copy_from_slice(&[0, 32].map(|shift| argument.map(|it| (it >> shift) as u32)));
    }
    let mut search = Search {
        filter,
        data,
        steps_left: 4 * BPF_MAXINSNS as usize,
    };
    search.run(Machine::default(), 0).unwrap_or(Verdict::Fatal)
}

/// A value is `None` where it depends on what is not known.
#[derive(Clone, Copy, Default)]
struct Machine {
    a: Option<u32>,
    x: Option<u32>,
    scratch: [Option<u32>; 16],
    next: usize,
}

struct Search<'a> {
    filter: &'a [sock_filter],
    data: [Option<u32>; 16],
    steps_left: usize,
}

impl Search<'_> {
    /// Follows both branches where a condition is unknown. Gives up on a filter that is invalid or
    /// branches too much, since this runs on the program's stack.
    fn run(&mut self, mut state: Machine, depth: usize) -> Option<Verdict> {
        const MOST_DEPTH: usize = 16;
        let mut worst = Verdict::Allowed;
        loop {
            self.steps_left = self.steps_left.checked_sub(1)?;
            let &sock_filter { code, jt, jf, k } = self.filter.get(state.next)?;
            state.next += 1;
            let code = u32::from(code);
            let operands = state
                .a
                .zip(if code & BPF_X != 0 { state.x } else { Some(k) });
            match code & 0x07 {
                class @ (BPF_LD | BPF_LDX) => {
                    let value = match code & 0xE0 {
                        BPF_ABS => *self.data.get(k as usize / 4)?,
                        BPF_MEM => *state.scratch.get(k as usize)?,
                        BPF_LEN => Some(size_of::<seccomp_data>() as u32),
                        _ => Some(k),
                    };
                    *(if class == BPF_LD {
                        &mut state.a
                    } else {
                        &mut state.x
                    }) = value;
                }
                BPF_ST => *state.scratch.get_mut(k as usize)? = state.a,
                BPF_STX => *state.scratch.get_mut(k as usize)? = state.x,
                // Dividing by zero ends the filter with a verdict that kills.
                BPF_ALU if code & 0xF8 == BPF_DIV | BPF_X && state.x? == 0 => return None,
                // libseccomp masks the half of an argument that does not matter.
                BPF_ALU if code & 0xF8 == BPF_AND && k == 0 => state.a = Some(0),
                BPF_ALU => state.a = operands.and_then(|(a, b)| compute(code & 0xF0, a, b)),
                BPF_JMP if code & 0xF0 == BPF_JA => state.next += k as usize,
                BPF_JMP => {
                    let holds = operands.and_then(|(a, b)| compare(code & 0xF0, a, b));
                    if holds.is_none() {
                        let next = state.next + usize::from(jt);
                        let depth = Some(depth + 1).filter(|&it| it <= MOST_DEPTH)?;
                        worst = worst.max(self.run(Machine { next, ..state }, depth)?);
                    }
                    state.next += usize::from(if holds == Some(true) { jt } else { jf });
                }
                BPF_RET => {
                    let result = if code & 0x10 != 0 { state.a? } else { k };
                    return Some(worst.max(verdict_of(result)));
                }
                _ if code & 0x80 != 0 => state.a = state.x,
                _ => state.x = state.a,
            }
        }
    }
}

fn compute(operation: u32, a: u32, b: u32) -> Option<u32> {
    Some(match operation {
        BPF_ADD => a.wrapping_add(b),
        BPF_SUB => a.wrapping_sub(b),
        BPF_MUL => a.wrapping_mul(b),
        BPF_DIV => a.checked_div(b)?,
        BPF_OR => a | b,
        BPF_AND => a & b,
        BPF_XOR => a ^ b,
        BPF_LSH => a.wrapping_shl(b),
        BPF_RSH => a.wrapping_shr(b),
        BPF_NEG => a.wrapping_neg(),
        _ => return None,
    })
}

fn compare(condition: u32, a: u32, b: u32) -> Option<bool> {
    Some(match condition {
        BPF_JEQ => a == b,
        BPF_JGT => a > b,
        BPF_JGE => a >= b,
        BPF_JSET => a & b != 0,
        _ => return None,
    })
}

fn verdict_of(result: u32) -> Verdict {
    match (result & SECCOMP_RET_ACTION_FULL, result as u16) {
        (SECCOMP_RET_ALLOW | SECCOMP_RET_LOG, _) => Verdict::Allowed,
        // With error 0 the call would seem to have worked.
        (SECCOMP_RET_ERRNO, 1..) => Verdict::Fails,
        _ => Verdict::Fatal,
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
            step(equals, SYS_madvise as u32, 0, 5),
            step(load, 32, 0, 0),
            step(and, 0xFF, 0, 0),
            step(equals, 4, 0, 1),
            step(end, SECCOMP_RET_ALLOW, 0, 0),
            step(end, SECCOMP_RET_ERRNO | 22, 0, 0),
            step(end, SECCOMP_RET_TRAP, 0, 0),
        ];
        let advise = |advice| judge(&filter, SYS_madvise, [None, None, advice, None, None, None]);
        assert_eq!(
            [Some(0x104), Some(14), None].map(advise),
            [Verdict::Allowed, Verdict::Fails, Verdict::Fails]
        );
        assert_eq!(judge(&filter, SYS_read, [None; 6]), Verdict::Fatal);
        assert_eq!(judge(&filter[..2], SYS_read, [None; 6]), Verdict::Fatal);
    }
}
