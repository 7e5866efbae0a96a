//! Shell completions and man pages, generated from the same definitions as `--help`.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::Cli;

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  source <(cgc completions bash)
  cgc completions fish > ~/.config/fish/completions/cgc.fish")]
pub struct CompletionsArgs {
    /// The shell to complete for
    shell: Shell,
}

/// Print the man page, or write the pages of all subcommands
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  cgc man | man -l -
  cgc man --dir ~/.local/share/man/man1")]
pub struct ManArgs {
    /// Write cgc.1 and a page for each subcommand here
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

pub fn completions(args: CompletionsArgs) -> Result<ExitCode> {
    // Buffered because the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "cgc", &mut script);
    io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

pub fn man(args: ManArgs) -> Result<ExitCode> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    match args.dir {
        None => io::stdout().write_all(&page(&command)?)?,
        Some(directory) => write_pages(&command, &directory)
            .with_context(|| format!("cannot write to {}", directory.display()))?,
    }
    Ok(ExitCode::SUCCESS)
}

fn write_pages(command: &Command, directory: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    let subcommands = command.get_subcommands().filter(|sub| !sub.is_hide_set());
    for command in subcommands.chain([command]) {
        let file_name = Man::new(command.clone()).get_filename();
        fs::write(directory.join(file_name), page(command)?)?;
    }
    Ok(())
}

fn page(command: &Command) -> io::Result<Vec<u8>> {
    let man = Man::new(command.clone()).source(concat!("cgc ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    let closing_text = command.get_after_long_help().or(command.get_after_help());
    closing_sections(&closing_text.cloned().unwrap_or_default().to_string())
        .to_writer(&mut page)?;
    Ok(page)
}

/// Turns each `Heading:` of the text below `--help` into a section, and keeps its line breaks.
fn closing_sections(text: &str) -> Roff {
    let mut roff = Roff::new();
    for line in text.lines() {
        match line.strip_suffix(':').filter(|_| !line.starts_with(' ')) {
            Some(heading) => roff
                .control("SH", [heading.to_uppercase().as_str()])
                .control("nf", []),
            None => roff.text([roman(line.strip_prefix("  ").unwrap_or(line))]),
        };
    }
    roff
}
