//! What decides whether a build fails: the known leaks, and the exit status for the others.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};

use super::baseline::Baseline;
use super::report::Report;
use super::suppressions::Suppressions;
use crate::trace::Ending;

/// As for `cgc check`.
const INCONCLUSIVE: u8 = 3;

#[derive(clap::Args)]
#[group(id = "Gate")]
pub struct Args {
    /// Exit with N if anything leaked, and with 3 if the run could not tell
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    error_exitcode: Option<u8>,

    /// Leave out the leaks that FILE names, in LeakSanitizer's format; may be repeated
    #[arg(long, value_name = "FILE")]
    suppressions: Vec<PathBuf>,

    /// Compare with an earlier --json report, and fail only for leaks that are new or have grown
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,

    /// These programs are only helpers: the verdict stands if they run without the library
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    helper: Vec<String>,
}

pub struct Gate {
    error_exitcode: Option<u8>,
    pub suppressions: Suppressions,
    pub baseline: Option<Baseline>,
    pub helpers: Vec<String>,
}

impl Args {
    pub fn inputs(&self) -> impl Iterator<Item = &Path> {
        let paths = self.suppressions.iter().chain(&self.baseline);
        paths.map(PathBuf::as_path)
    }

    /// Fails before the program has run, rather than after.
    pub fn load(&self) -> Result<Gate> {
        let mut suppressions = Suppressions::default();
        for path in &self.suppressions {
            let outcome = suppressions.read(path);
            outcome.with_context(|| format!("--suppressions {}", path.display()))?;
        }
        let baseline = self.baseline.as_deref().map(|path| {
            Baseline::read(path).with_context(|| format!("--baseline {}", path.display()))
        });
        Ok(Gate {
            error_exitcode: (self.error_exitcode).or(baseline.is_some().then_some(1)),
            suppressions,
            baseline: baseline.transpose()?,
            helpers: self.helper.clone(),
        })
    }
}

impl Gate {
    pub fn exit_code(&self, report: &Report, ending: &Ending) -> ExitCode {
        let has_leaks = match &report.comparison {
            Some(comparison) => comparison.is_worse(),
            None => report.total.blocks > 0,
        };
        let is_in_doubt = ending.status.success() && !report.trust.is_conclusive();
        match self.error_exitcode {
            Some(code) if has_leaks => code.into(),
            Some(_) if is_in_doubt => INCONCLUSIVE.into(),
            _ => ending.exit_code(),
        }
    }
}
