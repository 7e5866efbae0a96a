//! A flame graph in which a frame is as wide as the bytes that leaked or grew through it.

use anyhow::{Context, Result};
use inferno::flamegraph::color::{BasicPalette, Palette};
use inferno::flamegraph::{self, Options, TextTruncateDirection};

use super::report::Report;
use crate::trace::{Frame, printable};

const PAGE_WIDTH: usize = 900;

pub fn draw(report: &Report) -> Result<Vec<u8>> {
    let title = printable(&format!(
        "{}: {}",
        report.command[0],
        report.headline().replace('`', "")
    ));
    let mut options = Options::default();
    options.title = title.clone();
    Ok(svg(report, options)?
        .unwrap_or_else(|| title_alone(&title))
        .into())
}

/// An `svg` element without a script, unless there is nothing to draw.
pub fn for_page(report: &Report) -> Result<Option<String>> {
    let mut options = Options::default();
    options.title = "Bytes by stack".into();
    options.image_width = Some(PAGE_WIDTH);
    options.text_truncate_direction = TextTruncateDirection::Right;
    // Names are escaped, so none can pass for these tags.
    let still = |file: &str| {
        let (head, rest) = file[file.find("<defs>")?..].split_once("<script")?;
        let size = file.split_once("viewBox=\"")?.1.split_once('"')?.0;
        let body = rest.split_once("</script>")?.1;
        // Its style would apply to the whole page.
        let head = head.replace("\ntext {", "\n.flames text {");
        Some(format!(
            "<svg class=\"flames\" viewBox=\"{size}\">{head}{body}"
        ))
    };
    let file = svg(report, options)?;
    file.map(|it| still(&it).context("the flame graph has an unknown form"))
        .transpose()
}

fn svg(report: &Report, mut options: Options) -> Result<Option<String>> {
    options.count_name = "bytes".into();
    options.colors = Palette::Basic(BasicPalette::Mem);
    options.deterministic = true;
    let base = report.never_lost().next().map_or("", |_| "[unreachable];");
    let lost = report.sites.iter().filter(|site| site.tally.bytes > 0);
    let lost = lost.map(|site| folded(base, &site.stack, site.tally.bytes));
    let growing = report.never_lost().map(|entry| {
        let base = format!("[growing {}];", entry.kind.words());
        folded(&base, &entry.stack, entry.bytes)
    });
    let lines: Vec<_> = lost.chain(growing).collect();
    if lines.is_empty() {
        return Ok(None);
    }
    let mut svg = Vec::new();
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
    Ok(Some(String::from_utf8(svg)?))
}

/// `main;parse;xmalloc 4096`
fn folded(base: &str, stack: &[Frame], bytes: u64) -> String {
    let names = stack
        .iter()
        .rev()
        .map(|frame| printable(&frame.name()).replace(';', ":"));
    let stack = names.reduce(|outer, inner| format!("{outer};{inner}"));
    format!("{base}{} {bytes}", stack.as_deref().unwrap_or("unrecorded"))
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
