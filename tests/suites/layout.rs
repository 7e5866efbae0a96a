//! The library's layers: imports point down, the files of a folder form no circle, and only
//! `arch` knows the processor.

mod shim;

use anyhow::{Context, Result, anyhow, bail, ensure};
use cgc_tests::in_repository;
use petgraph::algo::tarjan_scc;
use petgraph::graphmap::DiGraphMap;
use proc_macro2::{Delimiter, TokenStream, TokenTree};
use std::fs;
use std::path::Path;

const LAYERS: [&str; 19] = [
    "exports", "malloc", "process", "collect", "spare", "spill", "profile", "inspect", "pace",
    "stats", "roots", "world", "mark", "heap", "config", "unwind", "os", "arch", "base",
];
const FEATURES: [&str; 4] = ["spare", "spill", "profile", "inspect"];

/// A module's or item's path from the root of the crate.
type ItemPath = Vec<String>;

struct Source {
    module: ItemPath,
    text: String,
}

fn sources(folder: &Path, module: &[String]) -> Result<Vec<Source>> {
    let mut found = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        let stem = path.file_stem().context("no name")?.to_string_lossy();
        let mut module = module.to_vec();
        module.extend((stem != "mod" && stem != "lib").then(|| stem.into_owned()));
        if path.is_dir() {
            found.extend(sources(&path, &module)?);
        } else {
            let text = fs::read_to_string(path)?;
            found.push(Source { module, text });
        }
    }
    Ok(found)
}

/// Adds every path in `tokens`, each after `prefix`, with `a::{b, c}` taken apart.
fn add_paths(tokens: TokenStream, prefix: &[String], paths: &mut Vec<ItemPath>) {
    let (mut path, mut colons) = (prefix.to_vec(), 0);
    let mut tokens = tokens.into_iter().peekable();
    while let Some(token) = tokens.next() {
        if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
            colons += 1;
            continue;
        }
        if std::mem::take(&mut colons) != 2 {
            let ended = std::mem::replace(&mut path, prefix.to_vec());
            paths.extend((ended != prefix).then_some(ended));
        }
        match token {
            TokenTree::Ident(word)
                if word == "mod"
                    && tokens
                        .peek()
                        .is_some_and(|name| name.to_string() == "tests") =>
            {
                return;
            }
            TokenTree::Ident(word) => path.push(word.to_string()),
            TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                add_paths(
                    group.stream(),
                    &std::mem::replace(&mut path, prefix.to_vec()),
                    paths,
                );
            }
            TokenTree::Group(group) => add_paths(group.stream(), &[], paths),
            _ => {}
        }
    }
    paths.extend((path != prefix).then_some(path));
}

/// Which module names which, as pairs of the user and the file that it uses. Tests do not count.
fn imports(sources: &[Source]) -> Result<Vec<(ItemPath, ItemPath)>> {
    let is_module = |path: &[String]| sources.iter().any(|source| source.module == path);
    let is_test = |path: &[String]| {
        path.last()
            .is_some_and(|name| name == "tests" || name == "testing")
    };
    // What the top of the crate exports counts as the file that defines it.
    let mut exports = Vec::new();
    for Source { text, .. } in sources.iter().filter(|source| source.module.is_empty()) {
        add_paths(
            text.parse().map_err(|error| anyhow!("{error}"))?,
            &[],
            &mut exports,
        );
    }
    let mut imports = Vec::new();
    for Source { module, text } in sources.iter().filter(|source| !is_test(&source.module)) {
        let text = text.replace("#[cfg(test)]\nmod tests;", "");
        let mut paths = Vec::new();
        add_paths(
            text.parse().map_err(|error| anyhow!("{error}"))?,
            &[],
            &mut paths,
        );
        for path in paths.iter().filter(|path| path.len() > 1) {
            let ups = path.iter().take_while(|name| *name == "super").count();
            let mut target = match path[0].as_str() {
                "crate" => path[1..].to_vec(),
                _ => [&module[..module.len() - ups], &path[ups..]].concat(),
            };
            if !is_module(&target[..target.len().min(1)])
                && let Some(export) = exports
                    .iter()
                    .find(|it| it.len() > 1 && it.last() == target.first())
            {
                target.clone_from(export);
            }
            while !is_module(&target) {
                target.pop();
            }
            if !target.is_empty() && target != *module {
                imports.push((module.clone(), target));
            }
        }
    }
    Ok(imports)
}

/// Sets of files or subfolders in one folder that use each other.
fn circles(imports: &[(ItemPath, ItemPath)]) -> Vec<Vec<String>> {
    let graph: DiGraphMap<&[String], ()> = imports
        .iter()
        .map(|(from, to)| {
            let depth = from.iter().zip(to).take_while(|(a, b)| a == b).count() + 1;
            (&from[..depth.min(from.len())], &to[..depth.min(to.len())])
        })
        .collect();
    let circles = tarjan_scc(&graph).into_iter().filter(|set| set.len() > 1);
    circles
        .map(|set| set.iter().map(|path| path.join("::")).collect())
        .collect()
}

fn library() -> Result<Vec<Source>> {
    sources(&in_repository("src"), &[])
}

#[test]
fn imports_point_down() -> Result<()> {
    let imports = imports(&library()?)?;
    let depth = |path: &ItemPath| {
        let depth = LAYERS.iter().position(|layer| *layer == path[0]);
        depth.with_context(|| format!("{} is not a layer", path[0]))
    };
    ensure!(imports.len() > 100, "only {} imports found", imports.len());
    for (from, to) in imports.iter().filter(|(from, _)| !from.is_empty()) {
        ensure!(
            depth(from)? <= depth(to)?,
            "{} uses {}",
            from.join("::"),
            to.join("::")
        );
    }
    Ok(())
}

#[test]
fn features_use_none_of_each_other() -> Result<()> {
    let is_feature = |path: &ItemPath| {
        path.first()
            .is_some_and(|it| FEATURES.contains(&it.as_str()))
    };
    for (from, to) in imports(&library()?)?
        .iter()
        .filter(|it| is_feature(&it.0) && is_feature(&it.1))
    {
        ensure!(
            from[0] == to[0],
            "{} uses {}",
            from.join("::"),
            to.join("::")
        );
    }
    Ok(())
}

#[test]
fn the_pacer_is_pure() -> Result<()> {
    let sources = sources(&in_repository("src/pace"), &[])?;
    ensure!(sources.len() > 1);
    for Source { module, text } in sources {
        let code = text
            .lines()
            .filter(|line| !line.trim_start().starts_with("//"));
        for line in code {
            let is_impure = ["static ", "unsafe", "crate::os", "crate::config"]
                .iter()
                .any(|it| line.contains(it));
            ensure!(!is_impure, "{module:?}: {line}");
        }
    }
    Ok(())
}

#[test]
fn files_form_no_circle() -> Result<()> {
    for folder in ["src", "precise/src"] {
        let circles = circles(&imports(&sources(&in_repository(folder), &[])?)?);
        ensure!(
            circles.is_empty(),
            "these use each other in {folder}: {circles:?}"
        );
    }
    Ok(())
}

#[test]
fn a_circle_is_found_however_it_is_written() -> Result<()> {
    let source = |module: &str, text: &str| Source {
        module: module.split('/').map(str::to_owned).collect(),
        text: text.into(),
    };
    let sources = [
        Source {
            module: Vec::new(),
            text: "pub use heap::b::B;".into(),
        },
        source("heap", "mod a; fn f() { a::g() }"),
        source("heap/a", "use crate::B;"),
        source("heap/b", "fn g() { call!(crate::heap::c::h()) }"),
        source("heap/c", "use super::{e::{self, E}};"),
        source("heap/e", "use super::f;"),
        source("heap/d", "use super::a;"),
    ];
    let mut found = circles(&imports(&sources)?).concat();
    found.sort();
    ensure!(
        found == ["heap", "heap::a", "heap::b", "heap::c", "heap::e"],
        "{found:?}"
    );
    Ok(())
}

/// The first word of `text`, comments included, that belongs to one processor.
fn processor_word(text: &str) -> Option<&str> {
    const WORDS: &str = "asm global_asm naked_asm naked target_feature target_arch x86 x86_64 gregs \
        uc_mcontext mcontext_t rax rbx rcx rdx rsi rdi rbp rsp rip r8 r9 r10 r11 r12 r13 r14 r15 \
        eax endbr64 0xc000_003e";
    const PREFIXES: &str =
        "_mm_ _mm256_ _mm512_ __m128 __m256 __m512 __cpuid REG_ xmm ymm zmm is_x86_";
    let mut words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    let paths = ["core::arch", "std::arch"];
    paths
        .into_iter()
        .find(|path| text.contains(path))
        .or_else(|| {
            words.find(|word| {
                WORDS.split(' ').any(|it| word.eq_ignore_ascii_case(it))
                    || PREFIXES.split(' ').any(|it| word.starts_with(it))
            })
        })
}

#[test]
fn only_arch_knows_the_processor() -> Result<()> {
    let mut found_in_arch = 0;
    for Source { module, text } in library()? {
        match processor_word(&text) {
            Some(_) if module.first().is_some_and(|layer| layer == "arch") => found_in_arch += 1,
            Some(word) => bail!(
                "{} has `{word}`, which belongs in src/arch",
                module.join("::")
            ),
            None => {}
        }
    }
    ensure!(found_in_arch > 5, "the check misses what src/arch holds");
    Ok(())
}
