//! The little that the library reads of ELF: a loaded module's build ID, and the function symbols
//! in its file, where the loader has not mapped those of static functions.

use crate::base::Address;
use crate::os::file::File;
use crate::os::{Errno, PAGE, Table, memory};
use crate::unwind::Module;
use core::ffi::CStr;
use core::ops::Range;
use libc::{Elf64_Ehdr, Elf64_Phdr, Elf64_Shdr, Elf64_Sym};

const NOTE_BUILD_ID: u32 = 3;
const SYMBOL_TABLES: [u32; 2] = [2, 11];
const SYMBOL_IS_FUNCTION: u8 = 2;
/// Enough of a file to hold its headers and its build ID.
const HEADER_BYTES: usize = 1024;

/// A structure for which any bytes are valid.
trait Plain: Copy {
    fn at(bytes: &[u8], offset: usize) -> Option<Self> {
        let bytes = bytes.get(offset..)?.get(..size_of::<Self>())?;
        // SAFETY: there are enough bytes, and the trait is only given to plain structures.
        Some(unsafe { Address::of(bytes.as_ptr()).load() })
    }
}

impl Plain for Elf64_Ehdr {}
impl Plain for Elf64_Phdr {}
impl Plain for Elf64_Shdr {}
impl Plain for Elf64_Sym {}
impl Plain for [u32; 3] {}

/// The start of the module's file, as it was loaded.
fn first_page(module: &Module) -> Option<&[u8]> {
    let start = Address(module.start());
    // SAFETY: the page is readable, and stays so while the module is loaded.
    let page = || unsafe { core::slice::from_raw_parts(start.as_ptr(), PAGE) };
    (start.is_aligned(PAGE) && memory::is_readable(start))
        .then(page)
        .filter(|page| page.starts_with(b"\x7fELF"))
}

pub fn build_id(module: &Module) -> Option<&[u8]> {
    let page = first_page(module)?;
    let header = Elf64_Ehdr::at(page, 0)?;
    let segment = |index| {
        Elf64_Phdr::at(
            page.get(header.e_phoff as usize..)?,
            index * size_of::<Elf64_Phdr>(),
        )
    };
    let segments = (0..header.e_phnum.into()).map_while(segment);
    segments
        .filter(|segment| segment.p_type == libc::PT_NOTE)
        .find_map(|segment| {
            let mut notes = page
                .get(segment.p_offset as usize..)?
                .get(..segment.p_filesz as usize)?;
            loop {
                let [name_bytes, value_bytes, kind] = <[u32; 3]>::at(notes, 0)?;
                let (name, rest) =
                    notes[12..].split_at_checked((name_bytes as usize).next_multiple_of(4))?;
                if (kind, name) == (NOTE_BUILD_ID, b"GNU\0") {
                    return rest.get(..value_bytes as usize);
                }
                notes = rest.get((value_bytes as usize).next_multiple_of(4)..)?;
            }
        })
}

/// Visits the name and the file addresses of each function. Fails with `ESTALE` if `file` is no
/// longer the one that was loaded.
pub fn for_each_function(
    module: &Module,
    file: &File,
    buffer: &mut Table<u8>,
    mut visit: impl FnMut(&[u8], Range<usize>) -> Result<(), Errno>,
) -> Result<(), Errno> {
    const MALFORMED: Errno = Errno(libc::ENOEXEC);
    buffer.clear();
    append(file, 0, HEADER_BYTES as u64, buffer)?;
    if first_page(module).is_some_and(|page| !page.starts_with(buffer)) {
        return Err(Errno(libc::ESTALE));
    }
    let header = Elf64_Ehdr::at(buffer, 0).ok_or(MALFORMED)?;
    let sections = append(
        file,
        header.e_shoff,
        u64::from(header.e_shnum) * size_of::<Elf64_Shdr>() as u64,
        buffer,
    )?;
    for index in 0..header.e_shnum.into() {
        let section = |index: usize| {
            Elf64_Shdr::at(&buffer[sections.clone()], index * size_of::<Elf64_Shdr>())
        };
        let Some(table) = section(index).filter(|table| SYMBOL_TABLES.contains(&table.sh_type))
        else {
            continue;
        };
        let names = section(table.sh_link as usize).ok_or(MALFORMED)?;
        buffer.truncate(sections.end);
        let table = append(file, table.sh_offset, table.sh_size, buffer)?;
        let names = append(file, names.sh_offset, names.sh_size, buffer)?;
        let symbols = buffer[table]
            .chunks(size_of::<Elf64_Sym>())
            .filter_map(|bytes| Elf64_Sym::at(bytes, 0));
        for symbol in symbols
            .filter(|symbol| symbol.st_info & 0xf == SYMBOL_IS_FUNCTION && symbol.st_shndx != 0)
        {
            let name = buffer[names.clone()]
                .get(symbol.st_name as usize..)
                .ok_or(MALFORMED)?;
            let name = CStr::from_bytes_until_nul(name)
                .or(Err(MALFORMED))?
                .to_bytes();
            let start = symbol.st_value as usize;
            visit(name, start..start.saturating_add(symbol.st_size as usize))?;
        }
    }
    Ok(())
}

/// Reads part of the file onto the end of `buffer`, and returns where it went.
fn append(
    file: &File,
    offset: u64,
    bytes: u64,
    buffer: &mut Table<u8>,
) -> Result<Range<usize>, Errno> {
    const PAST_THE_END: Errno = Errno(libc::ENOEXEC);
    // A damaged size must not make us fill gigabytes first.
    if bytes > 0 && file.read_at(&mut [0], offset.saturating_add(bytes - 1) as usize)? == 0 {
        return Err(PAST_THE_END);
    }
    let start = buffer.len();
    buffer.resize(start + bytes as usize, 0)?;
    let mut filled = 0;
    while filled < bytes as usize {
        match file.read_at(&mut buffer[start + filled..], offset as usize + filled)? {
            0 => return Err(PAST_THE_END),
            count => filled += count,
        }
    }
    Ok(start..buffer.len())
}
