//! Finds a module's file and its separate debug information, in the places that gdb looks in: under
//! the process's own root, under ours, and last on the user's servers.
//! The process chose every path that is tried here.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use memmap2::Mmap;
use object::{Object, ObjectSection};

use super::Module;
use super::debuginfod::Servers;
use crate::regular_file::{self, Root};

const DEBUG_ROOT: &str = "/usr/lib/debug";
const LARGEST_MINI_DEBUG_INFO: u64 = 256 << 20;

/// Other ways to the files of a running process, which may be in a container or have been replaced.
#[derive(Default)]
pub struct CodeFiles {
    /// Those that it had mapped at the start, each with its path.
    pub open: Vec<(PathBuf, File)>,
    pub root: Option<PathBuf>,
}

/// Where else the user keeps debug files.
#[derive(Clone, Default, clap::Args)]
pub struct DebugDirs {
    /// Also look for debug files in DIR, by build ID or name; may be repeated
    #[arg(long = "debug-dir", value_name = "DIR", value_parser = folder)]
    folders: Vec<PathBuf>,
}

fn folder(text: &str) -> Result<PathBuf, String> {
    match fs::metadata(text) {
        Ok(found) if found.is_dir() => Ok(text.into()),
        Ok(_) => Err("it is not a directory".into()),
        Err(error) => Err(error.to_string()),
    }
}

#[derive(Default)]
pub(super) struct Finder {
    open: Vec<(PathBuf, File)>,
    root: Option<Root>,
    pub dirs: DebugDirs,
    servers: Servers,
}

/// An ELF file. It stays in memory until the command ends, so that its readers can borrow from it.
#[derive(Clone)]
pub(super) struct Image {
    /// As it was asked for, and without links.
    paths: Vec<PathBuf>,
    bytes: &'static [u8],
}

impl Finder {
    pub fn new(files: CodeFiles) -> Self {
        Self {
            open: files.open,
            root: files.root.and_then(|path| Root::at(&path).ok()),
            ..Self::default()
        }
    }

    /// `None` unless the build that ran is found: another would give wrong names.
    pub fn binary(&self, module: &Module) -> Option<Image> {
        // The loader's path may lead through links, so a build ID is the better guide.
        let is_it = |bytes: &[u8]| module.build_id.is_empty() || has_id(bytes, &module.build_id);
        let mut open = self.open.iter().filter(|(path, _)| {
            !module.build_id.is_empty() || path.file_name() == module.path.file_name()
        });
        open.find_map(|(_, file)| Image::of(file, &module.path, is_it))
            .or_else(|| self.find([module.path.clone()], is_it))
    }

    /// By build ID, which works even if `binary` is gone, or else by name. A file with symbols alone
    /// is the last resort.
    pub fn debug_information(&self, module: &Module, binary: Option<&Image>) -> Option<Image> {
        if binary.is_some_and(|it| has_section(it.bytes, ".debug_info")) {
            return None;
        }
        let link = binary.and_then(|it| it.parse()?.gnu_debuglink().ok()?);
        let is_it = |bytes: &[u8]| match &module.build_id[..] {
            [] => link.is_some_and(|(_, sum)| checksum(bytes) == sum),
            id => has_id(bytes, id),
        };
        let own_name = module.path.file_name().unwrap_or_default();
        let mut names = Vec::from_iter(link.map(|(name, _)| OsStr::from_bytes(name).into()));
        names.extend([with_suffix(own_name.as_ref(), ".debug"), own_name.into()]);
        let binary_paths = binary.map_or(std::slice::from_ref(&module.path), |it| &it.paths);
        let mut folders = self.dirs.folders.clone();
        for beside in binary_paths.iter().filter_map(|path| path.parent()) {
            folders.extend([beside.into(), beside.join(".debug")]);
            folders.extend(self.debug_roots().map(|root| below(&root, beside)));
        }
        let mut paths = self.by_build_id(&module.build_id);
        paths.extend((folders.iter()).flat_map(|it| names.iter().map(|name| it.join(name))));
        let with = |section| self.find(paths.clone(), |it| has_section(it, section) && is_it(it));
        with(".debug_info")
            .or_else(|| self.fetch(&module.build_id))
            .or_else(|| with(".symtab"))
    }

    /// The file into which `dwz` moved what several modules of a package share.
    pub fn supplement(&self, image: &Image) -> Option<Image> {
        let (name, id) = image.parse()?.gnu_debugaltlink().ok()??;
        let name = Path::new(OsStr::from_bytes(name));
        let mut paths = Vec::from_iter(image.folders().map(|folder| folder.join(name)));
        if let Ok(rest) = name.strip_prefix(DEBUG_ROOT) {
            paths.extend(self.debug_roots().map(|root| root.join(rest)));
        }
        paths.extend(self.by_build_id(id));
        (self.find(paths, |bytes| has_id(bytes, id))).or_else(|| self.fetch(id))
    }

    fn fetch(&self, id: &[u8]) -> Option<Image> {
        let image = |file: &File| Image::of(file, "".as_ref(), |bytes| has_id(bytes, id));
        self.servers.fetch(&hexadecimal(id), image)
    }

    /// The `.dwp` file that holds a module's split DWARF.
    pub fn package(&self, images: &[&Image]) -> Option<Image> {
        let paths = images.iter().flat_map(|image| &image.paths);
        let paths = paths.flat_map(|path| self.or_in_dirs(with_suffix(path, ".dwp")));
        self.find(paths, |bytes| has_section(bytes, ".debug_cu_index"))
    }

    /// The `.dwo` file that holds one unit of it.
    pub fn split_unit(&self, path: PathBuf) -> Option<Image> {
        let is_split = |bytes: &[u8]| has_section(bytes, ".debug_info.dwo");
        self.find(self.or_in_dirs(path), is_split)
    }

    fn or_in_dirs(&self, path: PathBuf) -> Vec<PathBuf> {
        let name = path.file_name().unwrap_or_default();
        let mut paths = Vec::from_iter(self.dirs.folders.iter().map(|it| it.join(name)));
        paths.push(path);
        paths
    }

    /// A folder of the user's may stand for `/usr/lib/debug`, or hold an unpacked package.
    fn debug_roots(&self) -> impl Iterator<Item = PathBuf> {
        let given = self.dirs.folders.iter();
        let given = given.flat_map(|it| [it.clone(), below(it, DEBUG_ROOT.as_ref())]);
        given.chain([DEBUG_ROOT.into()])
    }

    fn by_build_id(&self, id: &[u8]) -> Vec<PathBuf> {
        let id = hexadecimal(id);
        let Some((first, rest)) = id.split_at_checked(2) else {
            return Vec::new();
        };
        let path = format!(".build-id/{first}/{rest}.debug");
        self.debug_roots().map(|root| root.join(&path)).collect()
    }

    fn find(
        &self,
        paths: impl IntoIterator<Item = PathBuf>,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> Option<Image> {
        paths.into_iter().find_map(|path| {
            let image = |file| Image::of(&file, &path, &is_wanted);
            let inside = self.root.as_ref().and_then(|root| root.open(&path).ok());
            (inside.and_then(image)).or_else(|| image(regular_file::open(&path).ok()?))
        })
    }
}

impl Image {
    fn of(file: &File, path: &Path, is_wanted: impl Fn(&[u8]) -> bool) -> Option<Self> {
        // SAFETY: linkers and package managers replace a binary; they do not write into it.
        let bytes = unsafe { Mmap::map(file) }.ok()?;
        is_wanted(&bytes).then_some(())?;
        let real = fs::read_link(regular_file::by_descriptor(file)).ok();
        let mut paths = vec![path.to_owned()];
        paths.extend(real.filter(|real| real != path));
        let bytes = &**Box::leak(Box::new(bytes));
        Some(Self { paths, bytes })
    }

    pub fn parse(&self) -> Option<object::File<'static>> {
        object::File::parse(self.bytes).ok()
    }

    fn folders(&self) -> impl Iterator<Item = &Path> {
        self.paths.iter().filter_map(|path| path.parent())
    }

    /// The symbols of the functions that are not exported, as Red Hat's packages carry them.
    pub fn mini_debug_info(&self) -> Option<Self> {
        let file = self.parse()?;
        let packed = file.section_by_name(".gnu_debugdata")?.data().ok()?;
        let mut reader = lzma_rust2::XzReader::new(packed, false).take(LARGEST_MINI_DEBUG_INFO);
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).ok()?;
        Some(Self {
            paths: Vec::new(),
            bytes: bytes.leak(),
        })
    }
}

fn has_id(bytes: &[u8], id: &[u8]) -> bool {
    object::File::parse(bytes).is_ok_and(|file| file.build_id() == Ok(Some(id)))
}

fn has_section(bytes: &[u8], name: &str) -> bool {
    let file = object::File::parse(bytes);
    file.is_ok_and(|file| (file.section_by_name(name)).is_some_and(|it| it.file_range().is_some()))
}

fn checksum(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}

fn hexadecimal(id: &[u8]) -> String {
    id.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn below(root: &Path, path: &Path) -> PathBuf {
    root.join(path.strip_prefix("/").unwrap_or(path))
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    [path.as_os_str(), suffix.as_ref()]
        .join(OsStr::new(""))
        .into()
}
