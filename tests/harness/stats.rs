//! Reads a `CGC_STATS` log.

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use std::fs;
use std::path::Path;

pub struct Stats {
    lines: Vec<Value>,
}

/// If `exec` or a signal ends the thread that writes, the kernel stops at the end of a page.
fn without_cut_records(text: &str) -> String {
    const PAGE: usize = 4096;
    let drop_unfinished = |it: &mut String| it.truncate(it.rfind('\n').map_or(0, |end| end + 1));
    let mut whole = String::new();
    for page in text.as_bytes().chunks(PAGE) {
        if page.starts_with(br#"{"version""#) {
            drop_unfinished(&mut whole);
        }
        whole.push_str(&String::from_utf8_lossy(page));
    }
    if text.len().is_multiple_of(PAGE) {
        drop_unfinished(&mut whole);
    }
    whole
}

impl Stats {
    pub fn read(path: &Path) -> Result<Self> {
        let text = fs::read_to_string(path)
            .with_context(|| format!("no statistics at {}", path.display()))?;
        let parse = |line: &str| {
            let event: Value =
                serde_json::from_str(line).with_context(|| format!("not JSON: {line}"))?;
            ensure!(event["version"] == 1, "not version 1: {line}");
            Ok(event)
        };
        let whole = without_cut_records(&text);
        let lines = whole.lines().map(parse).collect::<Result<_>>()?;
        Ok(Self { lines })
    }

    pub fn events(&self, kind: &str) -> impl Iterator<Item = &Value> {
        self.lines.iter().filter(move |line| line["event"] == kind)
    }

    /// An integer field of every collection, in order.
    pub fn series(&self, field: &str) -> Result<Vec<u64>> {
        let collections = self.events("collection");
        collections.map(|event| integer(event, field)).collect()
    }

    pub fn reclaimed(&self) -> Result<u64> {
        Ok(self.series("reclaimed_bytes")?.iter().sum())
    }

    /// The exit line of a log that one process wrote.
    pub fn exit(&self) -> Result<&Value> {
        match self.events("exit").collect::<Vec<_>>()[..] {
            [line] => Ok(line),
            ref lines => bail!("expected one exit line, got {}", lines.len()),
        }
    }

    /// An integer field of that exit line.
    pub fn total(&self, field: &str) -> Result<u64> {
        integer(self.exit()?, field)
    }
}

fn integer(event: &Value, field: &str) -> Result<u64> {
    let value = event[field].as_u64();
    value.with_context(|| format!("no integer {field} in {event}"))
}
