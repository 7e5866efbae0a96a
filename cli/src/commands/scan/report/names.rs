//! Words for kinds of block and for holders.

use std::collections::HashMap;

use crate::commands::scan::glibc::chunks::SMALLEST;
use crate::commands::scan::heap::{Heap, Kind, Root};
use crate::commands::scan::modules::Modules;
use crate::commands::scan::spans::WORD;
use crate::commands::scan::target::Reader;
use crate::commands::scan::window::word_at;
use crate::trace::{Place, Symbols, counted, demangle, history, holder, printable};
use crate::units;

const LONGEST_NAME: usize = 200;
const LONGEST_MANGLED: usize = 2048;

/// What is known of a kind of block.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Shape {
    /// The least and the most that the program can have asked for.
    pub sizes: [u64; 2],
    pub cpp_type: Option<String>,
    /// The function or variable that it starts by pointing to.
    pub symbol: Option<String>,
}

impl Shape {
    /// "`Session` objects of 25 to 40 bytes", or with a count "7 blocks of about 1 MiB".
    pub fn words(&self, count: Option<u64>) -> String {
        let noun = match &self.cpp_type {
            Some(name) => format!("`{name}` object"),
            None => "block".into(),
        };
        let noun = count.map_or_else(|| format!("{noun}s"), |count| counted(count, &noun));
        let sizes = match (self.sizes, self.sizes.map(units::bytes)) {
            ([0, most], _) => format!("up to {most} bytes"),
            ([least, most @ ..10_000], _) => format!("{least} to {most} bytes"),
            (_, [least, most]) if least == most => most,
            (_, [least, most]) => format!("{least} to {most}"),
        };
        match &self.symbol {
            Some(name) => format!("{noun} of {sizes} with a pointer to `{name}`"),
            None => format!("{noun} of {sizes}"),
        }
    }
}

pub struct Names<'a> {
    pub reader: &'a dyn Reader,
    pub modules: &'a Modules,
    pub symbols: &'a mut Symbols,
}

impl Names<'_> {
    /// Kinds whose labels have no name get the same shape.
    pub fn shapes(&mut self, heap: &Heap) -> HashMap<Kind, Shape> {
        let (mut names, mut sizes) = (HashMap::new(), HashMap::new());
        for group in &heap.groups {
            let kind = group.key.kind;
            let name = names.entry(kind.label).or_insert_with(|| {
                let index = usize::from(kind.label).checked_sub(1);
                index.map_or((None, None), |index| self.label(heap.labels[index]))
            });
            let known: &mut [u64; 2] = sizes
                .entry((kind.class, name.clone()))
                .or_insert(group.sizes);
            *known = [known[0].min(group.sizes[0]), known[1].max(group.sizes[1])];
        }
        let shape = |kind: Kind| {
            let (cpp_type, symbol) = names[&kind.label].clone();
            let [least, most] = sizes[&(kind.class, (cpp_type.clone(), symbol.clone()))];
            let least = if least <= SMALLEST {
                0
            } else {
                least - 3 * WORD + 1
            };
            Shape {
                sizes: [least, most - WORD],
                cpp_type,
                symbol,
            }
        };
        heap.groups
            .iter()
            .map(|it| (it.key.kind, shape(it.key.kind)))
            .collect()
    }

    /// The C++ type whose vtable is at this address, or else the symbol that is.
    fn label(&mut self, address: u64) -> (Option<String>, Option<String>) {
        let Some(place) = self.modules.place(address) else {
            return (None, None);
        };
        let variable = self.symbols.variable(&place);
        let by_symbol = variable.as_deref().and_then(|name| {
            let braced = name
                .strip_prefix("{vtable(")
                .and_then(|it| it.strip_suffix(")}"));
            Some(braced.or(name.strip_prefix("vtable for "))?.to_owned())
        });
        if let Some(name) = by_symbol.or_else(|| self.type_information(address)) {
            return (Some(shortened(&name)), None);
        }
        let function = || Some(demangle(self.symbols.own_symbol(&place)?));
        (None, variable.or_else(function).as_deref().map(shortened))
    }

    /// Stripping leaves this: a vtable follows a zero and the address of a `std::type_info`, whose
    /// second word points to the mangled name.
    fn type_information(&mut self, vtable: u64) -> Option<String> {
        let mut word = |address: u64| Some(word_at(&self.constant(address, 8)?, 0));
        (word(vtable.checked_sub(2 * WORD)?)? == 0).then_some(())?;
        let information = word(vtable - WORD)?;
        let name = word(information.checked_add(WORD)?)?;
        let bytes = self.constant(name, LONGEST_MANGLED)?;
        let name = std::ffi::CStr::from_bytes_until_nul(&bytes)
            .ok()?
            .to_str()
            .ok()?;
        // A class's name starts with its length, or with that of a namespace or function.
        let name = name.trim_start_matches('*');
        name.starts_with(|it: char| it.is_ascii_digit() || "NSZ".contains(it))
            .then_some(())?;
        let name = demangle(&format!("_ZTS{name}"));
        Some(name.strip_prefix("typeinfo name for ")?.into())
    }

    /// From memory, or from the module's file where a core leaves that out.
    fn constant(&mut self, address: u64, length: usize) -> Option<Vec<u8>> {
        let (place, mut bytes) = (self.modules.place(address)?, vec![0; length]);
        self.reader.read(address, &mut bytes);
        if bytes.iter().all(|&byte| byte == 0)
            && let Some(stored) = self.symbols.contents(&place)
        {
            bytes = stored[..length.min(stored.len())].into();
        }
        Some(bytes)
    }

    /// A root that `is_minor` is taken together with others like it, unless it has a name.
    pub fn root(&mut self, root: Root, is_minor: bool) -> String {
        let place = |address| self.modules.place(address);
        let known = match root {
            Root::Global(address) | Root::Globals(address) => {
                let is_told = |place: &Place| {
                    root == Root::Global(address)
                        && (!is_minor || self.symbols.variable(place).is_some())
                };
                match place(address).filter(is_told) {
                    Some(place) => history::Root::Global(place),
                    None => {
                        let module = self.modules.at(address).map(|it| it.file_name());
                        return printable(&format!("globals in {}", module.unwrap_or_default()));
                    }
                }
            }
            Root::ThreadLocal(distance) => history::Root::ThreadLocal(Place {
                address: distance,
                module: (self.modules.program())
                    .filter(|_| !is_minor)
                    .map(|it| it.module.clone()),
            }),
            Root::ThreadRecord => history::Root::ThreadRecord,
            Root::Mapping => history::Root::Mapping(Default::default()),
            Root::Stack { is_main } => history::Root::Stack { is_main },
            Root::Register => history::Root::Register,
            Root::Epoll => return "the kernel, in an epoll set".into(),
            Root::Unreadable => return "a part of the heap that could not be read".into(),
            Root::Changed => return "blocks that changed during the scan".into(),
        };
        printable(&holder::root(&known, self.symbols))
    }
}

fn shortened(name: &str) -> String {
    let name = printable(name);
    match name.char_indices().nth(LONGEST_NAME) {
        Some((end, _)) => format!("{}...", &name[..end]),
        None => name,
    }
}
