//! The operator's manual stays short, its links lead somewhere, and it leaves out no reported leak.

use anyhow::{Result, ensure};
use cgc_tests::{files_in, in_repository};
use std::fs;
use std::path::PathBuf;

const MOST_WORDS: usize = 20_000;

fn pages_in(folders: &[&str]) -> Result<Vec<PathBuf>> {
    let mut pages = vec![in_repository("README.md")];
    for folder in folders {
        pages.extend(files_in(folder, "md")?.into_iter().map(|it| it.1));
    }
    Ok(pages)
}

/// As GitHub makes it.
fn anchor(heading: &str) -> String {
    let is_kept = |it: &char| it.is_alphanumeric() || " -_".contains(*it);
    let kept: String = heading.chars().filter(is_kept).collect();
    kept.trim().to_lowercase().replace(' ', "-")
}

#[test]
fn the_operators_pages_are_short() -> Result<()> {
    let mut words = 0;
    for page in pages_in(&["docs"])? {
        words += fs::read_to_string(page)?.split_whitespace().count();
    }
    ensure!(
        words < MOST_WORDS,
        "they have {words} words; move what only maintainers need to docs/internals"
    );
    Ok(())
}

#[test]
fn links_lead_somewhere() -> Result<()> {
    let mut pages = pages_in(&["docs", "docs/internals"])?;
    pages.push(in_repository("CONTRIBUTING.md"));
    let mut broken = Vec::new();
    for page in pages {
        let text = fs::read_to_string(&page)?;
        let links = text.split("](").skip(1).filter_map(|it| it.split_once(')'));
        for (link, _) in links.filter(|it| !it.0.contains("://")) {
            let (path, fragment) = link.split_once('#').unwrap_or((link, ""));
            let target = match path {
                "" => page.clone(),
                _ => page.with_file_name(path),
            };
            let is_heading = |line: &str| line.starts_with('#') && anchor(line) == fragment;
            let is_there = match fragment {
                "" => target.exists(),
                _ => fs::read_to_string(target).is_ok_and(|it| it.lines().any(is_heading)),
            };
            if !is_there {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    ensure!(broken.is_empty(), "{}", broken.join("\n"));
    Ok(())
}

#[test]
fn the_readme_has_every_reported_leak() -> Result<()> {
    let readme = fs::read_to_string(in_repository("README.md"))?;
    for ending in ["c", "sh"] {
        for (name, _) in files_in("tests/leaks", ending)? {
            let link = format!("(tests/leaks/{name}.{ending})");
            ensure!(readme.contains(&link), "it has no row for {name}");
        }
    }
    Ok(())
}
