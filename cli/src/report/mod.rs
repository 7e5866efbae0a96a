//! `cgc report` summarizes a statistics log.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::stats_log::Reader;

/// Summarize a statistics log
#[derive(clap::Args)]
pub struct Args {
    stats_file: PathBuf,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let records =
        Reader::open(&args.stats_file)?.try_fold(0, |count, record| record.map(|_| count + 1))?;
    println!("{records} records");
    Ok(ExitCode::SUCCESS)
}
