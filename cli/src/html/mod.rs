//! Self-contained HTML pages: no script, and nothing fetched. Every method takes plain text and
//! escapes it. In sentences, what stands between backticks is set as code.

mod chart;

use std::borrow::Cow;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

pub use chart::{Axis, Chart, Series, Unit};

/// Text made safe for an element's content or a quoted attribute.
pub fn escape(text: &str) -> Cow<'_, str> {
    html_escape::encode_quoted_attribute(text)
}

pub struct Page {
    title: String,
    body: String,
}

impl Page {
    pub fn new(title: &str) -> Self {
        Self {
            title: escape(title).into_owned(),
            body: String::new(),
        }
    }

    pub fn heading(&mut self, text: &str) {
        self.body += &element("h2", text);
    }

    pub fn paragraph(&mut self, text: &str) {
        self.body += &format!("<p>{}</p>", prose(text));
    }

    /// A paragraph that stands out.
    pub fn lead(&mut self, text: &str) {
        self.body += &format!("<p class=\"lead\">{}</p>", prose(text));
    }

    pub fn code(&mut self, text: &str) {
        self.body += &element("pre", text);
    }

    /// A summary and a line below it, which unfold to show `code`.
    pub fn folded(&mut self, summary: &str, line: &str, code: &str) {
        let (summary, line, code) = (prose(summary), prose(line), element("pre", code));
        self.body +=
            &format!("<details><summary>{summary}<span>{line}</span></summary>{code}</details>\n");
    }

    /// The one exception: `svg` is markup, whose maker has escaped its text.
    pub fn drawing(&mut self, svg: &str) {
        self.body += &format!("<figure>{svg}</figure>\n");
    }

    /// With an empty `header`, a list of labels and values; otherwise columns of figures.
    pub fn table(&mut self, header: &[&str], rows: &[Vec<String>]) {
        let class = if header.is_empty() {
            "facts"
        } else {
            "figures"
        };
        self.body += &format!("<div class=\"{class}\"><table>\n");
        if !header.is_empty() {
            self.row("th", header);
        }
        for row in rows {
            self.row("td", row);
        }
        self.body += "</table></div>\n";
    }

    pub fn chart(&mut self, chart: &Chart) -> Result<()> {
        self.charts(std::slice::from_ref(chart))
    }

    /// They get the same horizontal axis, so that they can be read against each other.
    pub fn charts(&mut self, charts: &[Chart]) -> Result<()> {
        for chart in charts {
            self.body += &chart.figure(charts)?;
        }
        Ok(())
    }

    pub fn document(&self) -> String {
        let Self { title, body } = self;
        let style = include_str!("style.css");
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n{body}</html>\n"
        )
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        fs::write(path, self.document()).with_context(|| format!("cannot write {}", path.display()))
    }

    fn row(&mut self, tag: &str, cells: &[impl AsRef<str>]) {
        let cells = cells
            .iter()
            .map(|cell| format!("<{tag}>{}</{tag}>", prose(cell.as_ref())));
        self.body += &format!("<tr>{}</tr>\n", cells.collect::<String>());
    }
}

/// A backtick without a partner stays as it is.
fn prose(mut text: &str) -> String {
    let mut markup = String::new();
    while let [before, code, after] = Vec::from_iter(text.splitn(3, '`'))[..] {
        markup += &format!("{}{}", escape(before), element("code", code));
        text = after;
    }
    markup + &escape(text)
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}
