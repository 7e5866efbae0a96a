//! Names a stack by its first frame that tells something: past the C library, wrappers of `malloc`
//! and the insides of containers.

use super::{Frame, printable};

const WRAPPER_WORDS: [&str; 11] = [
    "malloc",
    "calloc",
    "realloc",
    "palloc",
    "zalloc",
    "memalign",
    "memdup",
    "strdup",
    "strndup",
    "asprintf",
    "operator new",
];
const WRAPPER_NAMES: [&str; 5] = [
    "alloc",
    "xalloc",
    "allocate",
    "g_slice_alloc",
    "g_slice_alloc0",
];
const POOL_WORDS: [&str; 5] = ["memory", "mem_", "pool", "arena", "slab"];
const NAMESPACES: [&str; 8] = [
    "std::",
    "__gnu_cxx::",
    "boost::",
    "absl::",
    "alloc::",
    "core::",
    "hashbrown::",
    "__rust",
];
/// Debug information gives an inlined function without its namespace, but with its file.
const HEADERS: [&str; 3] = ["/include/c++/", "/include/x86_64-linux-gnu/c++/", "/rustc/"];
const RUNTIMES: [&str; 4] = ["libc.so.", "ld-linux", "libstdc++.so.", "libc++.so."];

/// A short name, or else a place. `None` for an empty stack.
pub fn title(stack: &[Frame]) -> Option<String> {
    let frame = telling_frame(stack)?;
    let name = frame.function.as_deref().map(shorten);
    Some(printable(&name.unwrap_or_else(|| frame.place())))
}

/// An unnamed frame is judged by the exported function through which the call entered its module.
pub fn telling_frame(stack: &[Frame]) -> Option<&Frame> {
    let mut frames = (0..stack.len()).map(|index| named_frame(&stack[index..]));
    (frames.find(|it| !it.is_some_and(is_plumbing)).flatten()).or(stack.last())
}

/// The first frame or, if that has no name, the nearest in its module that has one.
pub fn named_frame(stack: &[Frame]) -> Option<&Frame> {
    let first = stack.first()?;
    let mut in_module = stack.iter().take_while(|it| it.module == first.module);
    in_module.find(|it| it.function.is_some()).or(Some(first))
}

fn is_plumbing(frame: &Frame) -> bool {
    let name = shorten(frame.function.as_deref().unwrap_or_default()).to_ascii_lowercase();
    let last = name.rsplit("::").next().unwrap_or_default();
    let file = frame.file.as_deref().unwrap_or_default();
    let module = frame.module_name().unwrap_or_default();
    WRAPPER_WORDS.iter().any(|word| last.contains(word))
        || last.contains("alloc") && POOL_WORDS.iter().any(|word| last.contains(word))
        || WRAPPER_NAMES.contains(&last)
        || NAMESPACES
            .iter()
            .any(|it| name.trim_start_matches('<').starts_with(it))
        || HEADERS.iter().any(|folder| file.contains(folder))
        || RUNTIMES.iter().any(|runtime| module.starts_with(runtime))
}

/// Without the result, the template arguments, the parameters and the compiler's suffix.
pub fn shorten(name: &str) -> String {
    const ANONYMOUS: &str = "(anonymous namespace)::";
    let name = name.replace(ANONYMOUS, "");
    let (mut short, mut depth) = (String::new(), 0_usize);
    // A Rust method starts with its type and trait, in brackets.
    let is_qualified = name.starts_with('<');
    let floor = usize::from(is_qualified);
    let mut rest = &*name;
    while let Some(next) = rest.chars().next() {
        let is_operator =
            depth == 0 && (short.ends_with("operator") || short.ends_with("operator<"));
        if is_operator && !next.is_alphanumeric() && next != '_' && next != ':' {
            let length = rest[next.len_utf8()..]
                .find('(')
                .map(|at| at + next.len_utf8());
            return short + &rest[..length.unwrap_or(rest.len())];
        }
        rest = &rest[next.len_utf8()..];
        match next {
            // Parameters end the name, unless it goes on to a lambda or a local class.
            '(' if depth == 0 && ![")::", "}::"].iter().any(|it| rest.contains(it)) => break,
            '.' if depth == 0 && !short.is_empty() => break,
            ' ' if depth == 0 && rest.starts_with("[clone") => break,
            ' ' if depth == 0 && rest.starts_with("const::") => rest = &rest["const".len()..],
            ' ' if depth == 0 => short.clear(),
            '<' | '(' | '[' => {
                depth += 1;
                short.extend((depth <= floor).then_some(next));
            }
            '>' | ')' | ']' if depth > 0 => {
                short.extend((depth <= floor).then_some(next));
                depth -= 1;
            }
            _ if depth <= floor => short.push(next),
            _ => {}
        }
    }
    short
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each frame is `function@module@file`, with the later parts optional.
    fn title_of(frames: &[&str]) -> String {
        let frame = |text: &&str| {
            let mut parts = text
                .split('@')
                .map(|it| Some(it.to_owned()).filter(|it| !it.is_empty()));
            Frame {
                function: parts.next().flatten(),
                module: parts.next().flatten(),
                file: parts.next().flatten(),
                ..Frame::default()
            }
        };
        title(&Vec::from_iter(frames.iter().map(frame))).unwrap()
    }

    #[test]
    fn names_the_caller_of_wrappers_and_containers() {
        assert_eq!(title_of(&["xmalloc", "table_grow", "main"]), "table_grow");
        let vector = "void std::vector<int, std::allocator<int> >::_M_insert<int>(int&&)";
        let add = "(anonymous namespace)::Cache::add(std::string const&)";
        assert_eq!(
            title_of(&["operator new(unsigned long)", vector, add]),
            "Cache::add"
        );
        let inlined = "push_back@a@/usr/include/c++/12/bits/stl_vector.h";
        assert_eq!(title_of(&[inlined, "fill@a@a.cc"]), "fill");
        assert_eq!(title_of(&["@/lib/libc.so.6", "scan@a"]), "scan");
        assert_eq!(
            title_of(&["@libx.so", "x_open@libx.so", "main@a"]),
            "x_open"
        );
        assert_eq!(title_of(&["@libx.so", "main@a"]), "libx.so+0x0");
        assert_eq!(
            title_of(&["@libx.so", "x_pool_alloc@libx.so", "load@a"]),
            "load"
        );
        assert_eq!(title_of(&["xmalloc"]), "xmalloc");
    }

    #[test]
    fn shortens_names() {
        for (long, short) in [
            ("parse.part.0", "parse"),
            ("A::f(int) const [clone .isra.0]", "A::f"),
            (
                "std::map<int, B>* A<tcmalloc::C, 2>::f<int>(void (*)(int))",
                "A::f",
            ),
            ("A::operator<<(int)", "A::operator<<"),
            ("A::operator()(int) const", "A::operator()"),
            ("operator new[](unsigned long)", "operator new[]"),
            (
                "main(int)::{lambda(int)#1}::operator()(int) const",
                "main::{lambda#1}::operator()",
            ),
            ("name[abi:cxx11]()", "name"),
            ("<a::B<T> as c::D>::run", "<a::B as c::D>::run"),
        ] {
            assert_eq!(shorten(long), short);
        }
    }
}
