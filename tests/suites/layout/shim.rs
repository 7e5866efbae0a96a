//! The same rules for the C in `cshim`. A file uses the headers that it includes, and the files that
//! define its symbols.

use super::{ItemPath, circles, processor_word, sources};
use anyhow::{Context, Result, ensure};
use cgc_tests::in_repository;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The headers at the top of `cshim` lie below all of these.
const LAYERS: [&str; 6] = ["wrap", "allocators", "uring", "stop", "bind", "arch"];

fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in folder.read_dir()? {
        match entry?.path() {
            path if path.is_dir() => found.extend(files(&path)?),
            path => found.push(path),
        }
    }
    Ok(found)
}

fn name_of(file: &Path) -> Result<ItemPath> {
    let (file, shim) = (file.canonicalize()?, in_repository("cshim").canonicalize()?);
    let parts = file.strip_prefix(shim)?.iter();
    Ok(parts.map(|part| part.to_string_lossy().into()).collect())
}

fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?}: {output:?}");
    Ok(String::from_utf8(output.stdout)?)
}

/// The shim's own global symbols in a file, and whether it defines each.
fn symbols(file: &Path, object: &Path) -> Result<Vec<(String, bool)>> {
    let mut cc = Command::new(std::env::var_os("CC").unwrap_or("cc".into()));
    output_of(cc.args(["-c", "-D_GNU_SOURCE", "-o"]).args([object, file]))?;
    let mut nm = Command::new("nm");
    let listing = output_of(nm.args(["--extern-only", "--format=posix"]).arg(object))?;
    let symbols = listing.lines().filter_map(|line| line.split_once(' '));
    Ok(symbols
        .filter(|(name, _)| name.starts_with("cgc_"))
        .map(|(name, kind)| (name.into(), !kind.starts_with('U')))
        .collect())
}

fn uses() -> Result<Vec<(ItemPath, ItemPath)>> {
    let scratch = tempfile::tempdir()?;
    let (mut uses, mut definers, mut users) = (Vec::new(), BTreeMap::new(), Vec::new());
    for file in files(&in_repository("cshim"))? {
        let name = name_of(&file)?;
        for line in fs::read_to_string(&file)?.lines() {
            if let Some(header) = line.strip_prefix("#include \"") {
                let header = file.with_file_name(header.trim_end_matches('"'));
                uses.push((name.clone(), name_of(&header)?));
            }
        }
        if file.extension().is_some_and(|it| it == "c" || it == "S") {
            for (symbol, is_defined) in symbols(&file, &scratch.path().join("object"))? {
                match is_defined {
                    true => _ = definers.insert(symbol, name.clone()),
                    false => users.push((name.clone(), symbol)),
                }
            }
        }
    }
    let by_symbol = users
        .into_iter()
        .filter_map(|(user, symbol)| Some((user, definers.get(&symbol)?.clone())));
    let by_include = uses.len();
    uses.extend(by_symbol);
    ensure!(by_include > 50 && uses.len() > by_include + 100);
    Ok(uses)
}

#[test]
fn uses_point_down_and_form_no_circle() -> Result<()> {
    let uses = uses()?;
    let depth = |path: &ItemPath| match path.as_slice() {
        [_] => Ok(LAYERS.len()),
        _ => (LAYERS.iter().position(|layer| *layer == path[0]))
            .with_context(|| format!("{} is not a layer", path[0])),
    };
    for (from, to) in &uses {
        let (user, used) = (from.join("/"), to.join("/"));
        ensure!(depth(from)? <= depth(to)?, "{user} uses {used}");
    }
    let circles = circles(&uses);
    ensure!(circles.is_empty(), "these use each other: {circles:?}");
    Ok(())
}

#[test]
fn only_arch_knows_the_processor() -> Result<()> {
    for source in sources(&in_repository("cshim"), &[])? {
        // An empty statement is a barrier for the compiler, and a label is a symbol's name.
        let text = (source.text.replace("__asm__ volatile(\"\"", ""))
            .replace("__asm__(\"_dl_find_object\")", "")
            .replace("#include <asm/", "");
        let mut others = ["__asm", "R_X86"].into_iter();
        let word = processor_word(&text).or(others.find(|word| text.contains(word)));
        ensure!(
            word.is_none() || source.module[0] == "arch",
            "{} has {word:?}, which belongs in cshim/arch",
            source.module.join("/")
        );
    }
    Ok(())
}
