//! Horizontal bar charts as SVG, in panels that each have their own scale from zero.

use std::fmt;

use crate::rounds::Measured;

pub(crate) struct Chart {
    pub(crate) title: String,
    /// The unit, and which way is better.
    pub(crate) subtitle: String,
    pub(crate) panels: Vec<Panel>,
}

pub(crate) struct Panel {
    pub(crate) title: String,
    pub(crate) bars: Vec<Bar>,
}

pub(crate) struct Bar {
    pub(crate) label: &'static str,
    pub(crate) value: f64,
    /// Written at the end of the bar.
    pub(crate) text: String,
    pub(crate) ours: bool,
}

impl Bar {
    /// The median in this position. A failure gets no bar, only its reason.
    pub(crate) fn of(measured: &Measured, position: usize, format: impl Fn(f64) -> String) -> Self {
        Bar {
            label: measured.entrant.name,
            value: measured.median(position).unwrap_or(0.0),
            text: measured.cell(position, format),
            ours: measured.entrant.is_ours(),
        }
    }
}

const WIDTH: f64 = 920.0;
const MARGIN: f64 = 20.0;
const HEADER: f64 = 64.0;
const PANEL_HEADER: f64 = 32.0;
const LINE: f64 = 19.0;
/// A generous width for one character of the 12-pixel text.
const CHARACTER: f64 = 7.2;

impl Panel {
    fn height(&self) -> f64 {
        PANEL_HEADER + LINE * self.bars.len() as f64 + 10.0
    }

    fn draw(
        &self,
        f: &mut fmt::Formatter<'_>,
        left: f64,
        top: f64,
        labels: f64,
        width: f64,
    ) -> fmt::Result {
        let axis = left + labels;
        let widest_text = self
            .bars
            .iter()
            .map(|bar| bar.text.chars().count())
            .max()
            .unwrap_or(0);
        let room = width - labels - CHARACTER * widest_text as f64 - 16.0;
        let longest = self
            .bars
            .iter()
            .map(|bar| bar.value)
            .fold(f64::MIN_POSITIVE, f64::max);
        text(
            f,
            left,
            top + 22.0,
            r#"font-size="14" font-weight="bold""#,
            &self.title,
        )?;
        for (index, bar) in self.bars.iter().enumerate() {
            let y = top + PANEL_HEADER + LINE * index as f64;
            let length = room * bar.value / longest;
            let colour = if bar.ours { "#1f6fb5" } else { "#a9b1ba" };
            text(f, axis - 6.0, y + 11.0, r#"text-anchor="end""#, bar.label)?;
            writeln!(
                f,
                r#"<rect x="{axis:.1}" y="{y}" width="{length:.1}" height="14" fill="{colour}"/>"#
            )?;
            text(f, axis + length + 5.0, y + 11.0, "", &bar.text)?;
        }
        Ok(())
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = self.panels.len().clamp(1, 2);
        let row_height = |row: &[Panel]| row.iter().map(Panel::height).fold(0.0, f64::max);
        let height = HEADER + self.panels.chunks(columns).map(row_height).sum::<f64>() + 8.0;
        let width = (WIDTH - 2.0 * MARGIN) / columns as f64;
        let bars = self.panels.iter().flat_map(|panel| &panel.bars);
        let labels = CHARACTER * bars.map(|bar| bar.label.len()).max().unwrap_or(0) as f64;

        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#1c2128">"##
        )?;
        writeln!(f, "<title>{}</title>", escape(&self.title))?;
        writeln!(
            f,
            r#"<rect width="{WIDTH}" height="{height}" fill="white"/>"#
        )?;
        text(
            f,
            MARGIN,
            30.0,
            r#"font-size="18" font-weight="bold""#,
            &self.title,
        )?;
        text(
            f,
            MARGIN,
            51.0,
            r##"font-size="13" fill="#57606a""##,
            &self.subtitle,
        )?;
        let mut top = HEADER;
        for row in self.panels.chunks(columns) {
            for (column, panel) in row.iter().enumerate() {
                panel.draw(f, MARGIN + width * column as f64, top, labels, width)?;
            }
            top += row_height(row);
        }
        writeln!(f, "</svg>")
    }
}

fn text(f: &mut fmt::Formatter<'_>, x: f64, y: f64, style: &str, content: &str) -> fmt::Result {
    writeln!(
        f,
        r#"<text x="{x:.1}" y="{y:.1}" {style}>{}</text>"#,
        escape(content)
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
