//! Names the frames of a stack: function, file and line from debug information, or else the
//! function from a symbol table. Each file is read when it is first needed, and once.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};
use std::ops::Range;
use std::rc::Rc;

use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, SectionKind, SymbolKind};
use serde::{Deserialize, Serialize};

use super::debug_file::{CodeFiles, DebugDirs, Finder, Image};
use super::dwarf::Dwarf;
use super::{Module, Place};

const LIBC: &str = "libc.so.";

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// Whether the function was inlined into that of the next frame.
    pub inlined: bool,
    pub module: Option<String>,
    pub address: u64,
}

impl Frame {
    /// The frame without its address, if it has a line to go by.
    pub fn by_line(&self) -> Self {
        let address = if self.line.is_some() { 0 } else { self.address };
        Self {
            address,
            ..self.clone()
        }
    }

    /// The function, or else the place.
    pub fn name(&self) -> String {
        self.function.clone().unwrap_or_else(|| self.place())
    }

    pub fn module_name(&self) -> Option<&str> {
        self.module.as_ref()?.rsplit('/').next()
    }

    /// `libjq.so.1+0x1234`
    pub fn place(&self) -> String {
        match self.module_name() {
            Some(name) => format!("{name}+{:#x}", self.address),
            None => "generated code".into(),
        }
    }
}

impl Display for Frame {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        let function = self.function.as_deref().unwrap_or("???");
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(out, "{function} ({file}:{line})"),
            _ => write!(out, "{function} ({})", self.place()),
        }
    }
}

#[derive(Default)]
pub struct Symbols {
    modules: HashMap<Rc<Module>, Names>,
    frames: HashMap<Place, Vec<Frame>>,
    finder: Finder,
}

impl Symbols {
    pub fn with_files(files: CodeFiles) -> Self {
        Self {
            finder: Finder::new(files),
            ..Self::default()
        }
    }

    pub fn searching(mut self, dirs: &DebugDirs) -> Self {
        self.finder.dirs = dirs.clone();
        self
    }

    /// Innermost first, with inlined calls, and without the C library's frames that start
    /// a program or a thread.
    pub fn describe(&mut self, stack: &[Place]) -> Vec<Frame> {
        let mut frames = Vec::new();
        for place in &stack[..self.without_start_up(stack)] {
            if !self.frames.contains_key(place) {
                let described = self.frames_at(place);
                self.frames.insert(place.clone(), described);
            }
            frames.extend_from_slice(&self.frames[place]);
        }
        frames
    }

    /// The symbol of the function, if the module's own file has one, as `CGC_KEEP` needs.
    pub fn own_symbol(&mut self, place: &Place) -> Option<&str> {
        self.names(place)?.own.at(place.address)
    }

    /// The name of the global variable that `place` lies in.
    pub fn variable(&mut self, place: &Place) -> Option<String> {
        self.variables(place)?.at(place.address).map(variable_name)
    }

    /// The address in the module at which that variable ends.
    pub fn variable_end(&mut self, place: &Place) -> Option<u64> {
        Some(self.variables(place)?.entry(place.address)?.0.end)
    }

    fn variables(&mut self, place: &Place) -> Option<&Table> {
        let names = self.names(place)?;
        let table = || Table::of(names.images(), SymbolKind::Data);
        Some(names.variables.get_or_init(table))
    }

    /// What the module's file holds from `place` to the end of its segment.
    pub fn contents(&mut self, place: &Place) -> Option<&[u8]> {
        let file = self.names(place)?.binary.as_ref()?.parse()?;
        file.segments().find_map(|segment| {
            let offset = place.address.checked_sub(segment.address())?;
            let rest = segment.data().ok()?.get(offset as usize..)?;
            (!rest.is_empty()).then_some(rest)
        })
    }

    /// Whether the module of `place` offers this symbol to the others.
    pub fn exports(&mut self, place: &Place, name: &str) -> bool {
        let file = self.names(place).and_then(|it| it.binary.as_ref()?.parse());
        file.is_some_and(|file| {
            (file.dynamic_symbols()).any(|it| it.is_definition() && it.name() == Ok(name))
        })
    }

    /// The same for a thread-local variable of an executable, by its distance below the thread pointer.
    pub fn thread_local(&mut self, place: &Place) -> Option<String> {
        let image = self.names(place)?.images().next()?;
        let file = image.parse()?;
        let is_local = |kind| matches!(kind, SectionKind::Tls | SectionKind::UninitializedTls);
        let sections: Vec<_> = file.sections().filter(|it| is_local(it.kind())).collect();
        let start = sections.iter().map(|it| it.address()).min()?;
        let end = sections
            .iter()
            .map(|it| it.address().saturating_add(it.size()))
            .max()?;
        let alignment = sections.iter().map(|it| it.align()).max()?;
        let offset = (end - start)
            .checked_next_multiple_of(alignment)?
            .checked_sub(place.address)?;
        Table::of(Some(image), SymbolKind::Tls)
            .at(offset)
            .map(variable_name)
    }

    fn without_start_up(&mut self, stack: &[Place]) -> usize {
        let mut outer = stack;
        // `_start` lies in the program, below the C library's frames.
        if let [rest @ .., caller, _] = stack
            && self.own_symbol(caller) == Some("__libc_start_main")
        {
            outer = rest;
        }
        let is_whole = stack.len() < cgc_abi::ledger::STACK_DEPTH || outer.len() < stack.len();
        let innermost_kept = outer.iter().rposition(|place| !place.is_in(LIBC));
        innermost_kept
            .filter(|_| is_whole)
            .map_or(stack.len(), |last| last + 1)
    }

    fn names(&mut self, place: &Place) -> Option<&Names> {
        let module = place.module.as_ref()?;
        Some(
            self.modules
                .entry(module.clone())
                .or_insert_with(|| Names::of(module, &self.finder)),
        )
    }

    fn frames_at(&mut self, place: &Place) -> Vec<Frame> {
        let module = place
            .module
            .as_ref()
            .map(|module| module.path.display().to_string());
        let bare = Frame {
            module,
            address: place.address,
            ..Frame::default()
        };
        self.names(place);
        let Some(names) = place.module.as_ref().map(|it| &self.modules[it]) else {
            return vec![bare];
        };
        // glibc's lines would not repay the tenth of a second that it takes to unpack them.
        let described = (!place.is_in(LIBC)).then(|| names.source_frames(&bare, &self.finder));
        let mut frames = described.flatten().unwrap_or_default();
        let mut outermost = Frame {
            inlined: false,
            ..frames.pop().unwrap_or(bare)
        };
        outermost.function = outermost.function.or_else(|| {
            let symbol = names
                .own
                .at(place.address)
                .or_else(|| names.separate().at(place.address));
            symbol.map(demangle)
        });
        frames.push(outermost);
        frames
    }
}

/// By the name alone: after link-time optimization, a unit's language says little.
pub fn demangle(symbol: &str) -> String {
    // A C name such as `g` would pass for a mangled type.
    match symbol.starts_with('_') {
        true => addr2line::demangle_auto(symbol.into(), None).into(),
        false => symbol.into(),
    }
}

/// Compilers number a static variable, as in `count.0`.
fn variable_name(symbol: &str) -> String {
    let name = demangle(symbol);
    match name.rsplit_once('.') {
        Some((stem, number)) if number.parse::<u64>().is_ok() => stem.into(),
        _ => name,
    }
}

impl Place {
    pub fn file_name(&self) -> Option<&str> {
        self.module.as_ref()?.path.file_name()?.to_str()
    }

    pub fn is_in(&self, library: &str) -> bool {
        self.file_name()
            .is_some_and(|name| name.starts_with(library))
    }
}

/// What is known of one module.
struct Names {
    own: Table,
    binary: Option<Image>,
    debug_file: Option<Image>,
    separate: OnceCell<Table>,
    variables: OnceCell<Table>,
    dwarf: OnceCell<Option<Dwarf>>,
}

impl Names {
    fn of(module: &Module, finder: &Finder) -> Self {
        let binary = finder.binary(module);
        Self {
            own: Table::of(&binary, SymbolKind::Text),
            debug_file: finder.debug_information(module, binary.as_ref()),
            binary,
            separate: OnceCell::new(),
            variables: OnceCell::new(),
            dwarf: OnceCell::new(),
        }
    }

    /// The richest first.
    fn images(&self) -> impl Iterator<Item = &Image> {
        self.debug_file.iter().chain(&self.binary)
    }

    fn separate(&self) -> &Table {
        let mini = || self.binary.as_ref()?.mini_debug_info();
        let table = || Table::of(&self.debug_file.clone().or_else(mini), SymbolKind::Text);
        self.separate.get_or_init(table)
    }

    fn source_frames(&self, bare: &Frame, finder: &Finder) -> Option<Vec<Frame>> {
        let load = || Dwarf::load(&Vec::from_iter(self.images()), finder);
        let dwarf = self.dwarf.get_or_init(load).as_ref()?;
        let mut found = dwarf.frames(bare.address, finder)?;
        let mut frames = Vec::new();
        while let Some(frame) = found.next().ok()? {
            let location = frame.location.as_ref();
            frames.push(Frame {
                function: frame
                    .function
                    .and_then(|name| Some(demangle(&name.raw_name().ok()?))),
                file: location.and_then(|location| Some(location.file?.into())),
                line: location.and_then(|location| location.line),
                inlined: true,
                ..bare.clone()
            });
        }
        Some(frames)
    }
}

/// The symbols of one kind, by address. Sizes count: in a stripped library, the nearest exported name
/// before an address is usually not its function's.
struct Table(Vec<(Range<u64>, String)>);

impl Table {
    fn of<'a>(images: impl IntoIterator<Item = &'a Image>, kind: SymbolKind) -> Self {
        let mut symbols = Vec::new();
        for file in images.into_iter().filter_map(Image::parse) {
            for symbol in file.symbols().chain(file.dynamic_symbols()) {
                if let (true, 1.., Ok(name)) = (symbol.kind() == kind, symbol.size(), symbol.name())
                {
                    let end = symbol.address().saturating_add(symbol.size());
                    symbols.push((symbol.address()..end, name.to_owned()));
                }
            }
        }
        // Of aliases, the shortest is the one that people know.
        symbols.sort_by_key(|(range, name)| (range.start, name.len()));
        symbols.dedup_by_key(|(range, _)| range.start);
        Self(symbols)
    }

    fn entry(&self, address: u64) -> Option<&(Range<u64>, String)> {
        let after = self.0.partition_point(|(range, _)| range.start <= address);
        Some(&self.0[after.checked_sub(1)?]).filter(|(range, _)| range.contains(&address))
    }

    fn at(&self, address: u64) -> Option<&str> {
        self.entry(address)?.1.split('@').next()
    }
}
