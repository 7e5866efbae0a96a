//! glibc's `setenv` keeps every value that it was ever given, in a search tree. cgc's does not, so
//! what that tree holds is a leak that cgc cures, though it is reachable.

use super::chunks::{HEADER, SMALLEST, size_in};
use crate::commands::scan::modules::Modules;
use crate::commands::scan::spans::WORD;
use crate::commands::scan::target::Memory;
use crate::commands::scan::window::word_at;

const LONGEST_NAME: usize = 256;

/// The tree's root node, which a variable of the C library's points to.
pub fn old_values(memory: &Memory, modules: &Modules) -> Option<u64> {
    let (mut window, mut found) = (memory.window(), None);
    for span in (modules.libc()?.segments.iter()).flat_map(|it| memory.written.within(it)) {
        window.for_each_piece(span, |_, bytes| {
            let mut words = bytes.chunks_exact(8).map(|word| word_at(word, 0));
            found = found.or_else(|| words.find(|&word| is_tree(memory, word)));
        });
    }
    found
}

/// A node is a key and two links, of which the first may have a colour in its low bit.
fn is_tree(memory: &Memory, node: u64) -> bool {
    let child = |index: u64| memory.word(node + index * WORD) & !1;
    is_node(memory, node) && is_node(memory, child(1)) && is_node(memory, child(2))
}

fn is_node(memory: &Memory, node: u64) -> bool {
    let size = || size_in(memory.word(node.wrapping_sub(WORD)));
    if !node.is_multiple_of(HEADER) || !(SMALLEST..=SMALLEST + HEADER).contains(&size()) {
        return false;
    }
    let (key, mut text) = (memory.word(node), [0; LONGEST_NAME]);
    if key % HEADER == 0 && memory.touched.around(key).is_some() {
        memory.reader.read(key, &mut text);
    }
    let length = text
        .iter()
        .position(|&it| it == b'=' || !it.is_ascii_graphic());
    length.is_some_and(|length| length > 0 && text[length] == b'=')
}
