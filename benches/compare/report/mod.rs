//! Prints results as Markdown, and with `--write` puts them in BENCHMARKS.md and docs/charts.

mod chart;
mod document;
mod machine;

use std::fs;
use std::path::PathBuf;

pub(crate) use chart::{Bar, Chart, Panel};
use document::Document;

use crate::options::Options;
use crate::race::{self, Race};

pub(crate) struct Report {
    /// The document and the folder for charts, if they are to be written.
    output: Option<(Document, PathBuf)>,
}

impl Report {
    pub(crate) fn start(options: &Options) -> Result<Self, String> {
        let output = options.write.then(|| {
            (
                Document::in_folder(&options.root),
                options.root.join("docs/charts"),
            )
        });
        let report = Report { output };
        // What a tracing build counts is the same on any machine.
        if options.write && !cfg!(rainbarrel_trace) {
            report.block("machine", &machine::describe())?;
        }
        Ok(report)
    }

    /// Prints `markdown`, and publishes it if the document has markers called `name`.
    pub(crate) fn block(&self, name: &str, markdown: &str) -> Result<(), String> {
        if markdown.is_empty() {
            return Ok(());
        }
        println!("## {name}\n\n{}\n", markdown.trim_end());
        match self
            .output
            .as_ref()
            .filter(|(document, _)| document.has(name))
        {
            Some((document, _)) => document.replace(name, markdown),
            None => Ok(()),
        }
    }

    /// Writes `docs/charts/NAME.svg` if the document shows that, and returns the Markdown that does.
    pub(crate) fn chart(&self, name: &str, chart: &Chart) -> Result<String, String> {
        let is_shown = |(document, _): &&(Document, _)| document.shows(name);
        let output = self.output.as_ref().filter(is_shown);
        let Some((_, folder)) = output.filter(|_| !chart.panels.is_empty()) else {
            return Ok(String::new());
        };
        let path = folder.join(format!("{name}.svg"));
        let written = fs::create_dir_all(folder).and_then(|()| fs::write(&path, chart.to_string()));
        written.map_err(|error| format!("{}: {error}", path.display()))?;
        Ok(format!("![{}](docs/charts/{name}.svg)\n\n", chart.title))
    }

    /// Publishes a table for each race, under a chart of them all if that is given a title.
    pub(crate) fn races(
        &self,
        name: &str,
        title: Option<&str>,
        races: &[Race],
    ) -> Result<(), String> {
        if races.is_empty() {
            return Ok(());
        }
        let mut markdown = match title {
            Some(title) => self.chart(name, &race::chart(title, races))?,
            None => String::new(),
        };
        markdown += race::METHOD;
        markdown.extend(races.iter().map(Race::table));
        self.block(name, &markdown)
    }
}

/// Puts another benchmark's Markdown in the block called `name`.
pub(crate) fn splice_standard_input(options: &Options, name: &str) -> Result<(), String> {
    let text = std::io::read_to_string(std::io::stdin())
        .map_err(|error| format!("standard input: {error}"))?;
    if text.trim().is_empty() {
        return Err(format!(
            "standard input is empty, so `{name}` was left as it is"
        ));
    }
    // The block stands under a heading of the document's, so its own headings become captions.
    let as_caption = |line: &str| match line.trim_start_matches('#').strip_prefix(' ') {
        Some(heading) if line.starts_with('#') => format!("**{heading}**\n"),
        _ => format!("{line}\n"),
    };
    Document::in_folder(&options.root)
        .replace(name, &text.lines().map(as_caption).collect::<String>())
}

/// A Markdown table whose first column is a label and whose others are figures.
pub(crate) struct Table(String);

impl Table {
    pub(crate) fn new(columns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let columns: Vec<_> = columns.into_iter().collect();
        let rule = format!("|---|{}\n", "--:|".repeat(columns.len() - 1));
        let mut table = Table(String::new());
        table.row(columns);
        table.0 += &rule;
        table
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item: AsRef<str>>) {
        for cell in cells {
            self.0 += &format!("| {} ", cell.as_ref().replace('|', "\\|"));
        }
        self.0 += "|\n";
    }

    pub(crate) fn labelled_row(&mut self, label: &str, cells: impl IntoIterator<Item = String>) {
        self.row(std::iter::once(label.to_owned()).chain(cells));
    }

    pub(crate) fn finish(self) -> String {
        self.0 + "\n"
    }
}

/// About three significant digits.
pub(crate) fn figure(x: f64) -> String {
    let decimals = usize::from(x.abs() < 100.0) + usize::from(x.abs() < 10.0);
    format!("{x:.decimals$}")
}

pub(crate) fn percent(x: f64) -> String {
    format!("{x:.1}%")
}

pub(crate) fn nanoseconds(ns: f64) -> String {
    match ns {
        ..1e3 => format!("{ns:.0} ns"),
        ..1e6 => format!("{} µs", figure(ns / 1e3)),
        _ => format!("{} ms", figure(ns / 1e6)),
    }
}

/// A whole number with its thousands separated.
pub(crate) fn count(n: f64) -> String {
    let mut digits = format!("{:.0}", n.max(0.0));
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    digits
}

pub(crate) fn threads(n: usize) -> String {
    format!("{n} thread{}", if n == 1 { "" } else { "s" })
}
