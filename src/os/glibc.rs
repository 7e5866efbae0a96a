//! glibc's records of threads. Its lists are read the way its debugger interface describes them.
//!
//! They name every thread that glibc made, its helpers too, without /proc or a descriptor. Before
//! 2.34 there is no description, and `old_threads` finds them. Where they look unfamiliar, callers
//! get `None`, and a process with threads is not collected.

mod old_threads;

use super::sys::Errno;
use super::{memory, process, tls};
use crate::arch::PAGE;
use crate::base::{Address, Extent, Stopped, WORD};

/// Filled in by `cshim/bind/glibc.c`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Layout {
    /// Threads on glibc's stacks, threads on the program's, and cached stacks: in that order, if
    /// they are published.
    lists: [Address; 3],
    link_offset: usize,
    id_offset: usize,
    block_bytes: usize,
    static_tls_bytes: usize,
    is_published: bool,
    /// This release is known to keep nothing in a cached control block, but for its head.
    is_cache_known: bool,
}

/// A thread's control block: what `pthread_self` returns.
#[derive(Clone, Copy)]
pub struct ListedThread {
    pub block: Address,
    /// Not above zero before the thread starts and after it ends.
    pub id: i32,
}

pub enum Unreadable {
    /// A list changed under the reader, who may try again.
    Changed,
    Copy(Errno),
    MayLackThreads,
}

const MOST_THREADS: usize = 1 << 22;

impl Layout {
    pub fn find() -> Option<Self> {
        unsafe extern "C" {
            safe fn cgc_glibc_layout(layout: &mut Layout) -> bool;
        }
        let mut layout = Self::default();
        (cgc_glibc_layout(&mut layout) && layout.id_offset == layout.link_offset + 2 * WORD)
            .then_some(())?;
        if !layout.is_published {
            layout.lists = old_threads::lists(layout.link_offset)?;
        }
        Some(layout)
    }

    /// Whether a stop has met a call of glibc's that it could not restart, or `find` fails although
    /// it may look. Under a filter that refuses checked copies it cannot, and /proc lists the threads.
    pub fn is_unfamiliar() -> bool {
        unsafe extern "C" {
            safe fn cgc_has_unproved_calls() -> bool;
        }
        cgc_has_unproved_calls()
            || (Self::find().is_none() && memory::copy(tls::control_block(), &mut [0]).is_ok())
    }

    /// Visits the threads that run, or have ended and are not yet joined. While others run, some may
    /// be visited twice: glibc puts a reused entry first, which leads a reader back to the start.
    pub fn for_each_thread(&self, mut visit: impl FnMut(ListedThread)) -> Result<(), Unreadable> {
        let lists = &self.lists[..if self.is_published { 2 } else { 3 }];
        lists
            .iter()
            .try_for_each(|&list| self.walk(list, &mut visit))?;
        let is_complete = self.is_published || !old_threads::may_lack_threads();
        is_complete.then_some(()).ok_or(Unreadable::MayLackThreads)
    }

    /// Visits what ended threads left in stacks that glibc owns and will never read again.
    pub fn for_each_dead_stack(&self, _: &Stopped, mut visit: impl FnMut(Extent)) {
        // glibc reuses the head of a cached control block, which points at the thread's TLS table.
        const KEPT_BYTES: usize = 4 * WORD;
        for (list, published) in self.lists.into_iter().zip([Some(false), None, Some(true)]) {
            // The place of the cache is not published. It must at least be a list of its own.
            if published == Some(true) && self.walk(list, &mut |_| {}).is_err() {
                continue;
            }
            let is_released = |block| {
                if self.is_published {
                    published.map(|is_cached| is_cached && self.is_cache_known)
                } else {
                    old_threads::is_stack_released(block)
                }
            };
            let _ = self.walk(list, &mut |ListedThread { block, id }| {
                if id <= 0
                    && let Some(is_released) = is_released(block)
                    && let Some(stack) = self.stack_of(block)
                {
                    visit(Extent::between(stack.start, block));
                    if is_released {
                        let end = block + self.block_bytes;
                        visit(Extent::between(block + KEPT_BYTES, end));
                    }
                }
            });
        }
    }

    /// Running threads may change a list and unmap its entries, so every read is a checked copy.
    fn walk(&self, head: Address, visit: &mut impl FnMut(ListedThread)) -> Result<(), Unreadable> {
        if head.is_null() {
            return Ok(());
        }
        let me = process::thread_id();
        let read = |link: Address| {
            let mut bytes = [0; 3 * WORD];
            if memory::copy_as(me, link, &mut bytes).map_err(Unreadable::Copy)? < bytes.len() {
                return Err(Unreadable::Changed);
            }
            // SAFETY: `bytes` holds the two links and then the id.
            let [next, _, id]: [usize; 3] = unsafe { Address::of(bytes.as_ptr()).load() };
            Ok((Address(next), id as i32))
        };
        let mut link = read(head)?.0;
        // An entry's memory may have been reused, and lead in a circle. Brent's method finds that.
        let mut checkpoint = head;
        for step in 1..MOST_THREADS {
            if link == head {
                return Ok(());
            }
            if self.lists.contains(&link) || link == checkpoint {
                break;
            }
            if step.is_power_of_two() {
                checkpoint = link;
            }
            let (next, id) = read(link)?;
            visit(ListedThread {
                block: link - self.link_offset,
                id,
            });
            link = next;
        }
        Err(Unreadable::Changed)
    }

    /// The thread-local variables of the modules that came with the program, and the control block.
    pub fn locals_of(&self, block: Address) -> Extent {
        let end = block + self.block_bytes;
        Extent::between(end - self.static_tls_bytes, end)
    }

    /// The stack of a thread other than the first, from its lowest byte to its first stack pointer.
    /// glibc records it in the control block as a start and a size that end just past that block.
    pub fn stack_of(&self, block: Address) -> Option<Extent> {
        let mut bytes = [0; PAGE];
        let bytes = bytes.get_mut(..self.block_bytes)?;
        (memory::copy(block, bytes) == Ok(self.block_bytes)).then_some(())?;
        let word = |index: usize| usize::from_ne_bytes(bytes.as_chunks().0[index]);
        (word(0) == block.0).then_some(())?;
        let block_end = block + self.block_bytes;
        let mut stacks = (self.link_offset / WORD..self.block_bytes / WORD - 1)
            .map(|index| Extent::new(Address(word(index)), word(index + 1)))
            .filter(|stack| stack.contains(block) && stack.end - block_end < PAGE)
            .filter(|stack| {
                stack.start.0 >= PAGE && (libc::PTHREAD_STACK_MIN..1 << 36).contains(&stack.len())
            });
        let stack = stacks.next().filter(|_| stacks.next().is_none())?;
        Some(Extent::between(stack.start, self.locals_of(block).start))
    }
}

pub fn is_before_2_34() -> bool {
    unsafe extern "C" {
        safe fn cgc_is_libc_split() -> bool;
    }
    cfg!(feature = "preload") && cgc_is_libc_split()
}
