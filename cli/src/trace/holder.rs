//! Puts the path from a root to growing blocks into words.

use super::history::{Holder, Root};
use super::{Frame, Place, Symbols, printable};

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

/// The nearest caller that is more than a wrapper of `malloc`, by name or else by place.
pub fn maker(stack: &[Frame]) -> Option<String> {
    let is_telling = |frame: &&Frame| !frame.function.as_deref().is_some_and(is_allocator);
    let frame = stack.iter().find(is_telling).or(stack.last())?;
    Some(match &frame.function {
        Some(name) => format!("`{}`", printable(without_parameters(name))),
        None => printable(&frame.place()),
    })
}

fn without_parameters(name: &str) -> &str {
    let skipped = name.rfind("(anonymous namespace)").map_or(0, |at| at + 1);
    name[skipped..]
        .find('(')
        .map_or(name, |at| &name[..skipped + at])
}

fn is_allocator(name: &str) -> bool {
    const WORDS: [&str; 7] = [
        "malloc",
        "calloc",
        "realloc",
        "memalign",
        "strdup",
        "strndup",
        "operator new",
    ];
    const LIBRARIES: [&str; 5] = ["std::", "__gnu_cxx::", "alloc::", "hashbrown::", "__rust_"];
    let name = without_parameters(name).to_ascii_lowercase();
    // A template's name follows its result, and a Rust method's a bracket.
    let head = name
        .trim_start_matches('<')
        .split('<')
        .next()
        .unwrap_or_default();
    let head = head.rsplit(' ').next().unwrap_or_default();
    WORDS.iter().any(|word| name.contains(word))
        || LIBRARIES.iter().any(|prefix| head.starts_with(prefix))
        || head.ends_with("zalloc")
        || matches!(head, "alloc" | "xalloc" | "allocate")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_the_caller_of_wrappers_and_containers() {
        let maker_of = |names: &[&str]| {
            let frame = |name: &&str| Frame {
                function: Some(name.to_string()),
                ..Frame::default()
            };
            maker(&Vec::from_iter(names.iter().map(frame))).unwrap()
        };
        assert_eq!(maker_of(&["xmalloc", "table_grow", "main"]), "`table_grow`");
        let vector = "void std::vector<int, std::allocator<int> >::_M_insert<int>(int&&)";
        let add = "(anonymous namespace)::Cache::add(std::string const&)";
        assert_eq!(
            maker_of(&["operator new(unsigned long)", vector, add]),
            "`(anonymous namespace)::Cache::add`"
        );
        assert_eq!(maker_of(&["xmalloc"]), "`xmalloc`");
    }
}
