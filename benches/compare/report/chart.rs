//! Horizontal bar charts as SVG, in panels that each have their own scale from zero.

use std::fmt;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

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

const WIDTH: u32 = 920;
const MARGIN: u32 = 20;
const HEADER: u32 = 64;
const PANEL_HEADER: u32 = 32;
const PANEL_FOOTER: u32 = 10;
const LINE: u32 = 19;
/// A generous width for one character of the labels.
const CHARACTER: u32 = 7;
const FONT: &str = "Helvetica, Arial, sans-serif";
const INK: RGBColor = RGBColor(0x1c, 0x21, 0x28);
const FADED: RGBColor = RGBColor(0x57, 0x60, 0x6a);
const OURS: RGBColor = RGBColor(0x1f, 0x6f, 0xb5);
const THEIRS: RGBColor = RGBColor(0xa9, 0xb1, 0xba);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

impl Panel {
    fn height(&self) -> u32 {
        PANEL_HEADER + LINE * self.bars.len() as u32 + PANEL_FOOTER
    }

    fn draw(&self, area: &Area, label_width: u32) -> Drawn {
        area.draw_text(&self.title, &bold(17), (0, 11))?;
        let longest = self
            .bars
            .iter()
            .map(|bar| bar.value)
            .fold(f64::MIN_POSITIVE, f64::max);
        let mut chart = ChartBuilder::on(area)
            .margin_top(PANEL_HEADER)
            .margin_bottom(PANEL_FOOTER)
            .margin_left(label_width)
            .margin_right(widest(self.bars.iter().map(|bar| &bar.text[..])) + 16)
            .build_cartesian_2d(0.0..longest, self.bars.len() as f64..0.0)?;
        let beside = |side| {
            (FONT, 15)
                .into_font()
                .color(&INK)
                .pos(Pos::new(side, VPos::Center))
        };
        for (bar, top) in self.bars.iter().zip((0..).map(f64::from)) {
            let colour = if bar.ours { OURS } else { THEIRS };
            let corners = [(0.0, top), (bar.value, top + 0.75)];
            chart.draw_series([Rectangle::new(corners, colour.filled())])?;
            let text = |x: f64, gap: i32, text: &str, side| {
                EmptyElement::at((x, top + 0.375))
                    + Text::new(text.to_owned(), (gap, 0), beside(side))
            };
            chart.draw_series([
                text(0.0, -6, bar.label, HPos::Right),
                text(bar.value, 5, &bar.text, HPos::Left),
            ])?;
        }
        Ok(())
    }
}

impl Chart {
    fn columns(&self) -> usize {
        self.panels.len().clamp(1, 2)
    }

    /// The rows of panels, each with its height.
    fn rows(&self) -> impl Iterator<Item = (&[Panel], u32)> {
        let rows = self.panels.chunks(self.columns());
        rows.map(|row| (row, row.iter().map(Panel::height).max().unwrap_or(0)))
    }

    fn draw(&self, area: Area) -> Drawn {
        area.fill(&WHITE)?;
        let left = MARGIN as i32;
        area.draw_text(&self.title, &bold(22), (left, 16))?;
        area.draw_text(
            &self.subtitle,
            &(FONT, 16).into_font().color(&FADED),
            (left, 41),
        )?;
        let bars = self.panels.iter().flat_map(|panel| &panel.bars);
        let label_width = widest(bars.map(|bar| bar.label)) + 6;
        let (width, mut top) = ((WIDTH - 2 * MARGIN) / self.columns() as u32, HEADER);
        for (row, height) in self.rows() {
            for (panel, column) in row.iter().zip(0..) {
                let place = area
                    .clone()
                    .shrink((MARGIN + width * column, top), (width, panel.height()));
                panel.draw(&place, label_width)?;
            }
            top += height;
        }
        area.present()
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let height = HEADER + self.rows().map(|(_, height)| height).sum::<u32>() + 8;
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        self.draw(area).map_err(|_| fmt::Error)?;
        f.write_str(&svg)
    }
}

fn bold(size: u32) -> TextStyle<'static> {
    (FONT, size, FontStyle::Bold).into_font().color(&INK)
}

fn widest<'a>(texts: impl Iterator<Item = &'a str>) -> u32 {
    CHARACTER * texts.map(|text| text.chars().count()).max().unwrap_or(0) as u32
}
