//! Puts the path from a root to growing blocks into words.

use super::history::{Holder, Root};
use super::{Frame, Place, Symbols, printable, telling_frame, title};

/// Of a longer path, the first links and the last are named.
const FIRST_LINKS: usize = 2;
const LAST_LINKS: usize = 2;

/// "global `sessions` in server, through blocks from `table_grow`"
pub fn describe(holder: &Holder, symbols: &mut Symbols) -> String {
    let mut links: Vec<(Option<String>, bool)> = Vec::new();
    let mut has_gap = false;
    for link in &holder.links {
        has_gap |= link.follows_gap;
        let maker = maker(&symbols.describe(&link.stack));
        match links.iter_mut().find(|known| known.0 == maker) {
            Some(known) => known.1 |= link.repeats,
            None => links.push((maker, link.repeats)),
        }
    }
    let mut words: Vec<_> = links
        .into_iter()
        .map(|link| match link {
            (Some(maker), true) => format!("a chain of blocks from {maker}"),
            (Some(maker), false) => format!("blocks from {maker}"),
            (None, _) => "blocks of unknown origin".into(),
        })
        .collect();
    if words.len() > FIRST_LINKS + LAST_LINKS + 1 || has_gap && words.len() > 1 {
        let first = FIRST_LINKS.min(words.len() - 1);
        let last = words.len() - if has_gap { 1 } else { LAST_LINKS };
        words.splice(first..last, ["others".into()]);
    }
    let root = root(&holder.root, symbols);
    printable(&match words.is_empty() {
        true => root,
        false => format!("{root}, through {}", words.join(", then ")),
    })
}

pub fn root(root: &Root, symbols: &mut Symbols) -> String {
    let module = |place: &Place| place.file_name().unwrap_or("an unknown module").to_owned();
    match root {
        Root::Global(place) => match symbols.variable(place) {
            Some(name) => format!("global `{name}` in {}", module(place)),
            None => format!("a global at {}+{:#x}", module(place), place.address),
        },
        Root::ThreadLocal(place) => match symbols.thread_local(place) {
            Some(name) => format!("thread-local `{name}` in {}", module(place)),
            None => "a thread-local variable".into(),
        },
        Root::ThreadRecord => "glibc's record of a thread, or a pthread key".into(),
        Root::Stack { is_main: true } => "a local variable on the main thread's stack".into(),
        Root::Stack { is_main: false } => "a local variable on a thread's stack".into(),
        Root::Register => "a local variable in a register or on the stack".into(),
        Root::Mapping(stack) => match maker(&symbols.describe(stack)) {
            Some(maker) => format!("memory mapped by {maker}"),
            None => "mapped memory outside the heap".into(),
        },
    }
}

/// The [`title`] of a stack, in backticks if it is a name.
pub fn maker(stack: &[Frame]) -> Option<String> {
    let title = title(stack)?;
    Some(match telling_frame(stack)?.function {
        Some(_) => format!("`{title}`"),
        None => title,
    })
}
