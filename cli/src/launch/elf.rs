//! Reads from an ELF file whether a preloaded `malloc` would be the one that it calls.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use object::read::elf::{Dyn, ElfFile64, FileHeader, ProgramHeader};
use object::{Endianness, FileKind, Object, ObjectSymbol, ReadCache, elf};

type Elf<'data> = ElfFile64<'data, Endianness, &'data ReadCache<File>>;

/// What the loader would go by.
struct Linking {
    interpreter: Option<Vec<u8>>,
    needed: Vec<Vec<u8>>,
    has_soname: bool,
    defines_malloc: bool,
    exports_malloc: bool,
    imports_malloc: bool,
}

/// The error is the rest of a sentence that starts with the program's name.
pub fn check_program(path: &Path) -> Result<(), String> {
    let linking = read(path)?;
    let Some(interpreter) = &linking.interpreter else {
        // The loader can itself be run as a program, and then honours LD_PRELOAD.
        return match linking.has_soname && !linking.defines_malloc {
            true => Ok(()),
            false => Err(
                "is statically linked, so no library can be preloaded into it; \
                          link it dynamically"
                    .into(),
            ),
        };
    };
    let interpreter = Path::new(OsStr::from_bytes(interpreter));
    let sanitizers = [b"libasan.", b"libtsan.", b"liblsan."];
    let is_sanitizer = |name: &Vec<u8>| sanitizers.iter().any(|prefix| name.starts_with(*prefix));
    if interpreter.to_string_lossy().contains("ld-musl") {
        Err("is linked against musl, and cgc needs glibc".into())
    } else if !interpreter.exists() {
        Err(format!(
            "needs the loader {interpreter:?}, which is missing"
        ))
    } else if linking.defines_malloc && !linking.imports_malloc {
        Err(
            "has its own malloc, which a preloaded library cannot replace; \
             build it to use the system's allocator"
                .into(),
        )
    } else if linking.needed.iter().any(is_sanitizer) {
        Err("is built with a sanitizer, which needs its own malloc".into())
    } else {
        Ok(())
    }
}

/// The loader only warns of a library that it cannot preload.
pub fn check_library(path: &Path) -> Result<()> {
    let linking = read(path).map_err(|cause| anyhow!("it {cause}"))?;
    ensure!(linking.exports_malloc, "it does not export malloc");
    Ok(())
}

fn read(path: &Path) -> Result<Linking, String> {
    let file =
        crate::regular_file::open(path).map_err(|error| format!("cannot be read: {error}"))?;
    let data = ReadCache::new(file);
    if FileKind::parse(&data) == Ok(FileKind::Elf32) {
        return Err(format!(
            "is a 32-bit program, and cgc needs {}",
            crate::arch::NAME
        ));
    }
    let damaged = |error| format!("is not a valid ELF file: {error}");
    let file = Elf::parse(&data).map_err(damaged)?;
    if file.elf_header().e_machine(file.endian()) != crate::arch::ELF_MACHINE {
        let architecture = file.architecture();
        return Err(format!(
            "is built for {architecture:?}, and cgc needs {}",
            crate::arch::NAME
        ));
    }
    linking(&file).map_err(damaged)
}

fn linking(file: &Elf) -> object::Result<Linking> {
    let (endian, data) = (file.endian(), file.data());
    let mut interpreter = None;
    for segment in file.elf_program_headers() {
        interpreter = interpreter.or(segment.interpreter(endian, data)?);
    }

    let (mut needed, mut has_soname) = (Vec::new(), false);
    let sections = file.elf_section_table();
    if let Some((entries, strings)) = sections.dynamic(endian, data)? {
        let strings = sections.strings(endian, data, strings)?;
        for entry in entries {
            match entry.tag32(endian) {
                Some(elf::DT_NEEDED) => {
                    let name = entry.val32(endian).and_then(|at| strings.get(at).ok());
                    needed.extend(name.map(<[u8]>::to_vec));
                }
                Some(elf::DT_SONAME) => has_soname = true,
                _ => {}
            }
        }
    }

    let dynamic_malloc = file.dynamic_symbols().find(is_malloc);
    let exports_malloc = dynamic_malloc.is_some_and(|symbol| !symbol.is_undefined());
    // A hidden malloc is in the full symbol table only.
    let mut symbols = file.symbols().filter(is_malloc);
    Ok(Linking {
        interpreter: interpreter.map(<[u8]>::to_vec),
        needed,
        has_soname,
        defines_malloc: exports_malloc || symbols.any(|symbol| symbol.is_definition()),
        exports_malloc,
        imports_malloc: dynamic_malloc.is_some_and(|symbol| symbol.is_undefined()),
    })
}

fn is_malloc<'data>(symbol: &impl ObjectSymbol<'data>) -> bool {
    symbol.name_bytes() == Ok(b"malloc")
}
