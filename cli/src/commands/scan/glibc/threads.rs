//! `struct pthread`, which lies above a thread's variables, at the top of its stack.

use crate::commands::scan::spans::{PAGE, Span, WORD};
use crate::commands::scan::window::Window;

const ALIGNMENT: usize = 64;
const SIZE: u64 = 2304;
/// It follows a header whose size compilers rely on, and two links.
const THREAD_ID: u64 = 720;

pub struct ControlBlock {
    pub address: u64,
    /// Where its stack begins, unless it is the main thread's.
    stack_start: Option<u64>,
    pub has_ended: bool,
}

impl ControlBlock {
    /// The first in `page`, of a thread whose stack does not reach below `floor`.
    pub fn find(window: &Window, page: u64, floor: u64) -> Option<Self> {
        let names_itself = |&at: &u64| window.word(at) == at && window.word(at + 2 * WORD) == at;
        let places = (page..page + PAGE).step_by(ALIGNMENT);
        let address = places.filter(|&at| at >= floor).find(names_itself)?;
        // The fields `stackblock` and `stackblock_size` have moved, but are always neighbours.
        let stack_start = (address + THREAD_ID..address + SIZE)
            .step_by(8)
            .find_map(|field| {
                let (start, size) = (window.word(field), window.word(field + WORD));
                let above = start.checked_add(size)?.checked_sub(address)?;
                let is_stack =
                    size < start && start < address && (SIZE / 2..2 * PAGE).contains(&above);
                is_stack.then_some(start.max(floor))
            });
        Some(Self {
            address,
            stack_start,
            has_ended: stack_start.is_some() && window.word(address + THREAD_ID) as i32 <= 0,
        })
    }

    /// Of a thread that is known by its register alone.
    pub fn at(address: u64) -> Self {
        Self {
            address,
            stack_start: None,
            has_ended: false,
        }
    }

    pub fn span(&self) -> Span {
        self.address..self.address + SIZE
    }

    /// With the variables and the control block.
    pub fn stack(&self) -> Option<Span> {
        Some(self.stack_start?..self.span().end)
    }
}
