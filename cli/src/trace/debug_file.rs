//! Finds a module's file and its separate debug information, in the places that gdb looks in.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use memmap2::Mmap;
use object::Object;

use super::Module;

const DEBUG_ROOT: &str = "/usr/lib/debug";

/// Other ways to the files of a running process, which may be in a container or have been replaced.
#[derive(Default)]
pub struct CodeFiles {
    /// Those that it had mapped at the start, each with its path.
    pub open: Vec<(PathBuf, File)>,
    pub root: Option<PathBuf>,
}

impl CodeFiles {
    pub fn image_of(&self, module: &Module) -> Option<Image> {
        // The loader's path may lead through links, so a build ID is the better guide.
        let may_be_it = |path: &Path| {
            !module.build_id.is_empty() || path.file_name() == module.path.file_name()
        };
        let open = self.open.iter().filter(|(path, _)| may_be_it(path));
        let open = open.map(|(_, file)| format!("/proc/self/fd/{}", file.as_raw_fd()).into());
        let inside = self
            .root
            .iter()
            .filter_map(|root| Some(root.join(module.path.strip_prefix("/").ok()?)));
        let mut paths = open.chain(inside).chain([module.path.clone()]);
        paths.find_map(|path: PathBuf| Image::open(&path, module))
    }
}

pub struct Image {
    pub path: PathBuf,
    bytes: Mmap,
}

impl Image {
    /// `None` unless the file is the build that ran: another would give wrong names.
    pub fn open(path: &Path, module: &Module) -> Option<Self> {
        let file = path.is_file().then(|| File::open(path))?.ok()?;
        // SAFETY: linkers and package managers replace a binary; they do not write into it.
        let bytes = unsafe { Mmap::map(&file) }.ok()?;
        let image = Self {
            path: path.into(),
            bytes,
        };
        let build_id = image.parse()?.build_id().ok()?.unwrap_or_default();
        (module.build_id.is_empty() || build_id == module.build_id).then_some(image)
    }

    pub fn parse(&self) -> Option<object::File<'_>> {
        object::File::parse(&*self.bytes).ok()
    }

    /// By build ID, which works even if `binary` is gone, or else by the binary's debug link.
    pub fn debug_information(module: &Module, binary: Option<&Self>) -> Option<Self> {
        let linked = binary.and_then(Self::linked_paths).into_iter().flatten();
        let mut paths = by_build_id(&module.build_id).into_iter().chain(linked);
        paths.find_map(|path| Self::open(&path, module))
    }

    fn linked_paths(&self) -> Option<Vec<PathBuf>> {
        let (name, _) = self.parse()?.gnu_debuglink().ok()??;
        let binary = self.path.canonicalize().ok()?;
        let beside = binary.parent()?;
        let mirrored = Path::new(DEBUG_ROOT).join(beside.strip_prefix("/").ok()?);
        let directories = [beside.into(), beside.join(".debug"), mirrored];
        let paths = directories.map(|directory| directory.join(OsStr::from_bytes(name)));
        Some(paths.into_iter().filter(|path| *path != binary).collect())
    }

    /// The file into which `dwz` moved what several modules of a package share.
    pub fn supplement(&self) -> Option<PathBuf> {
        let (name, build_id) = self.parse()?.gnu_debugaltlink().ok()??;
        let named = self
            .path
            .canonicalize()
            .ok()?
            .parent()?
            .join(OsStr::from_bytes(name));
        [named]
            .into_iter()
            .chain(by_build_id(build_id))
            .find(|path| path.is_file())
    }
}

fn by_build_id(id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!("{DEBUG_ROOT}/.build-id/{first:02x}/{rest}.debug").into())
}
