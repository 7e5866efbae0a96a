//! The files that a report is written to. Each is replaced whole, so it can be read at any time
//! while the program runs.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use tempfile::{Builder, NamedTempFile};

use super::balance::Balance;
use super::baseline::Comparison;
use super::descriptors::Descriptors;
use super::details::Details;
use super::report::{Growing, Report};
use super::suppressions::Rule;
use super::{flamegraph, page, pprof};
use crate::trace::{Sampled, Site, Tally};

pub const JSON_VERSION: u32 = 1;

#[derive(clap::Args)]
pub struct Files {
    /// Write every site to FILE as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Draw leaked and growing bytes by stack in FILE.svg
    #[arg(long, value_name = "FILE.svg")]
    flamegraph: Option<PathBuf>,

    /// Write the report to FILE as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Write a profile that Go's pprof opens to FILE
    #[arg(long, value_name = "FILE")]
    pprof: Option<PathBuf>,
}

#[derive(Serialize)]
struct Json<'a> {
    version: u32,
    command: &'a [String],
    r#final: bool,
    exact: bool,
    conclusive: bool,
    headline: String,
    advice: Vec<String>,
    notes: Vec<String>,
    #[serde(flatten)]
    total: Tally,
    markings: u64,
    skipped_markings: u64,
    skip_causes: &'a [String],
    unfinished_processes: u64,
    escaped: &'a [String],
    sites: &'a [Site],
    site_details: &'a [Details],
    suppressions: &'a [Rule],
    baseline: Option<&'a Comparison>,
    descriptors: Option<&'a Descriptors>,
    growing: Vec<&'a Growing>,
    growing_until_exit: Vec<&'a Growing>,
    verdict: &'a Balance,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    processes: &'a [Sampled],
}

type Render = fn(&Report) -> Result<Vec<u8>>;

impl Files {
    /// Each with its flag.
    fn wanted(&self) -> Vec<(&str, &Path, Render)> {
        let all: [(_, _, Render); 4] = [
            ("--json", &self.json, json),
            ("--flamegraph", &self.flamegraph, flamegraph::draw),
            ("--html", &self.html, page::render),
            ("--pprof", &self.pprof, pprof::encode),
        ];
        let all = all.into_iter();
        all.filter_map(|(flag, path, render)| Some((flag, path.as_deref()?, render)))
            .collect()
    }

    /// Fails before the program has run, rather than after.
    pub fn check<'a>(&self, inputs: impl Iterator<Item = &'a Path>) -> Result<()> {
        let wanted = self.wanted();
        let inputs = Vec::from_iter(inputs.flat_map(fs::canonicalize));
        for (index, (flag, path, _)) in wanted.iter().enumerate() {
            if let Some((other, ..)) = wanted[..index].iter().find(|it| it.1 == *path) {
                bail!("{other} and {flag} name the same file");
            }
            let is_input = fs::canonicalize(path).is_ok_and(|it| inputs.contains(&it));
            ensure!(
                !is_input,
                "{flag} would overwrite {}, which this run reads",
                path.display()
            );
            draft_for(path).with_context(|| cannot_write(path))?;
        }
        Ok(())
    }

    /// One that fails does not cost the others.
    pub(super) fn write(&self, report: &Report) -> Result<()> {
        let mut outcome = Ok(());
        for (_, path, render) in self.wanted() {
            let saved = render(report).and_then(|it| replace(path, &it, report.is_final));
            outcome = outcome.and(saved.with_context(|| cannot_write(path)));
        }
        outcome
    }
}

fn json(report: &Report) -> Result<Vec<u8>> {
    let (growing_until_exit, growing) = report.growing.iter().partition(|it| it.is_lost_at_exit);
    let mut text = serde_json::to_vec_pretty(&Json {
        version: JSON_VERSION,
        command: &report.command,
        r#final: report.is_final,
        exact: !report.findings.is_estimate,
        conclusive: report.trust.is_conclusive(),
        headline: report.headline(),
        advice: report.advice(),
        notes: report.notes(),
        total: report.total,
        markings: report.findings.markings,
        skipped_markings: report.findings.skipped,
        skip_causes: &report.trust.skip_causes,
        unfinished_processes: report.findings.unfinished,
        escaped: &report.trust.escaped,
        sites: &report.sites,
        site_details: &report.details,
        suppressions: &report.suppressions,
        baseline: report.comparison.as_ref(),
        descriptors: report.descriptors.as_ref(),
        growing,
        growing_until_exit,
        verdict: &report.balance,
        processes: &report.findings.sampled,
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
