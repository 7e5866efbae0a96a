//! A module's DWARF. `addr2line` has a loader of its own, but that opens whatever path a unit names.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use addr2line::gimli::{self, AbbreviationsCacheStrategy, DwarfPackage, EndianSlice, LittleEndian};
use addr2line::{Context, FrameIter, LookupContinuation, LookupResult, SplitDwarfLoad};
use object::{Object, ObjectSection};

use super::debug_file::{Finder, Image};

type Reader = EndianSlice<'static, LittleEndian>;

/// A section that claims to unpack to more is taken for damaged.
const LARGEST_SECTION: u64 = 8 << 30;

pub(super) struct Dwarf {
    context: Context<Reader>,
    package: Option<DwarfPackage<Reader>>,
}

impl Dwarf {
    /// `images` are the files of one module, with the richest first.
    pub fn load(images: &[&Image], finder: &Finder) -> Option<Self> {
        let richest = images.first()?;
        let file = richest.parse()?;
        let mut dwarf = gimli::Dwarf::load(|id| section(&file, Some(id.name()))).ok()?;
        if let Some(shared) = finder.supplement(richest).and_then(|it| it.parse()) {
            (dwarf.load_sup(|id| section(&shared, Some(id.name())))).ok()?;
        }
        dwarf.populate_abbreviations_cache(AbbreviationsCacheStrategy::Duplicates);
        let package = finder.package(images).and_then(|image| {
            let (file, empty) = (image.parse()?, Reader::new(&[], LittleEndian));
            DwarfPackage::load(|id| section(&file, id.dwo_name()), empty).ok()
        });
        Some(Self {
            context: Context::from_dwarf(dwarf).ok()?,
            package,
        })
    }

    pub fn frames(&self, address: u64, finder: &Finder) -> Option<FrameIter<'_, Reader>> {
        let mut lookup = self.context.find_frames(address);
        loop {
            lookup = match lookup {
                LookupResult::Output(frames) => return frames.ok(),
                LookupResult::Load { load, continuation } => {
                    continuation.resume(self.split_unit(&load, finder).map(Arc::new))
                }
            };
        }
    }

    fn split_unit(
        &self,
        load: &SplitDwarfLoad<Reader>,
        finder: &Finder,
    ) -> Option<gimli::Dwarf<Reader>> {
        let packaged = (self.package.as_ref()).map(|it| it.find_cu(load.dwo_id, &load.parent));
        if let Some(Ok(Some(unit))) = packaged {
            return Some(unit);
        }
        let parts = load.comp_dir.into_iter().chain([load.path?]);
        let path = PathBuf::from_iter(parts.map(|part| OsStr::from_bytes(part.slice())));
        let file = finder.split_unit(path)?.parse()?;
        let mut dwarf = gimli::Dwarf::load(|id| section(&file, id.dwo_name())).ok()?;
        let unit = dwarf.unit(dwarf.units().next().ok()??).ok()?;
        (unit.dwo_id == Some(load.dwo_id)).then_some(())?;
        dwarf.make_dwo(&load.parent);
        Some(dwarf)
    }
}

/// Empty if it is missing or damaged.
fn section(file: &object::File<'static>, name: Option<&str>) -> gimli::Result<Reader> {
    let packed = name.and_then(|name| file.section_by_name(name)?.compressed_data().ok());
    let packed = packed.filter(|it| it.uncompressed_size <= LARGEST_SECTION);
    let bytes = match packed.and_then(|it| it.decompress().ok()) {
        Some(Cow::Borrowed(bytes)) => bytes,
        Some(Cow::Owned(bytes)) => bytes.leak(),
        None => &[],
    };
    Ok(Reader::new(bytes, LittleEndian))
}
