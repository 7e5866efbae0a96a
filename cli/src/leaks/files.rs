//! The files that a report is written to. Each is replaced whole, so it can be read at any time
//! while the program runs.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tempfile::{Builder, NamedTempFile};

use super::{Report, flamegraph};
use crate::trace::{Site, Tally};

const JSON_VERSION: u32 = 1;

#[derive(clap::Args)]
pub struct Files {
    /// Write every site to FILE as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Draw leaked bytes by stack in FILE.svg
    #[arg(long, value_name = "FILE.svg")]
    flamegraph: Option<PathBuf>,
}

#[derive(Serialize)]
struct Json<'a> {
    version: u32,
    command: &'a [String],
    r#final: bool,
    exact: bool,
    #[serde(flatten)]
    total: Tally,
    markings: u64,
    skipped_markings: u64,
    unfinished_processes: u64,
    sites: &'a [Site],
}

impl Files {
    /// Fails before the program has run, rather than after.
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.json.is_none() || self.json != self.flamegraph,
            "--json and --flamegraph name the same file"
        );
        for path in self.json.iter().chain(&self.flamegraph) {
            draft_for(path).with_context(|| cannot_write(path))?;
        }
        Ok(())
    }

    pub(super) fn write(&self, report: &Report) -> Result<()> {
        let save = |path: &Option<PathBuf>, render: fn(&Report) -> Result<Vec<u8>>| match path {
            Some(path) => {
                replace(path, &render(report)?, report.is_final).with_context(|| cannot_write(path))
            }
            None => Ok(()),
        };
        save(&self.json, json).and(save(&self.flamegraph, flamegraph::draw))
    }
}

fn json(report: &Report) -> Result<Vec<u8>> {
    let mut text = serde_json::to_vec_pretty(&Json {
        version: JSON_VERSION,
        command: &report.command,
        r#final: report.is_final,
        exact: !report.findings.is_estimate,
        total: report.total,
        markings: report.findings.markings,
        skipped_markings: report.findings.skipped,
        unfinished_processes: report.findings.unfinished,
        sites: &report.sites,
    })?;
    text.push(b'\n');
    Ok(text)
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write to {}", path.display())
}

/// A new file beside `path`, or `None` for what must not be replaced: a link, pipe or device.
fn draft_for(path: &Path) -> Result<Option<NamedTempFile>> {
    ensure!(!path.is_dir(), "it is a directory");
    let existing = path.symlink_metadata().ok();
    if existing.as_ref().is_some_and(|found| !found.is_file()) {
        return Ok(None);
    }
    let permissions = existing.map_or(Permissions::from_mode(0o666), |found| found.permissions());
    let directory = std::path::absolute(path)?.with_file_name("");
    Ok(Some(
        Builder::new()
            .permissions(permissions)
            .tempfile_in(directory)?,
    ))
}

fn replace(path: &Path, contents: &[u8], is_final: bool) -> Result<()> {
    match draft_for(path)? {
        Some(mut draft) => {
            draft.write_all(contents)?;
            draft.persist(path)?;
        }
        None if is_final => fs::write(path, contents)?,
        None => {}
    }
    Ok(())
}
