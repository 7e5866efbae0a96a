//! A flame graph in which a frame is as wide as the bytes leaked through it.

use anyhow::Result;
use inferno::flamegraph::color::{BasicPalette, Palette};
use inferno::flamegraph::{self, Options};

use super::Report;
use crate::trace::{Site, printable};

pub(super) fn draw(report: &Report) -> Result<Vec<u8>> {
    let title = printable(&format!("{}: {}", report.command[0], report.headline()));
    if report.total.bytes == 0 {
        return Ok(title_alone(&title).into());
    }
    let mut options = Options::default();
    options.title = title;
    options.count_name = "bytes".into();
    options.colors = Palette::Basic(BasicPalette::Mem);
    options.deterministic = true;
    let lines: Vec<_> = report.sites.iter().map(folded).collect();
    let mut svg = Vec::new();
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
    Ok(svg)
}

/// `main;parse;xmalloc 4096`
fn folded(site: &Site) -> String {
    let names = site.stack.iter().rev().map(|frame| {
        let name = frame.function.clone().unwrap_or_else(|| frame.place());
        printable(&name).replace(';', ":")
    });
    let stack = names.reduce(|outer, inner| format!("{outer};{inner}"));
    format!(
        "{} {}",
        stack.as_deref().unwrap_or("unrecorded"),
        site.tally.bytes
    )
}

/// inferno takes a graph without stacks for an error.
fn title_alone(title: &str) -> String {
    let title = html_escape::encode_text(title);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"100%\" height=\"60\">\
         <text x=\"50%\" y=\"36\" text-anchor=\"middle\" font-family=\"monospace\">{title}</text>\
         </svg>\n"
    )
}
