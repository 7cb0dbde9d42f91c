//! Line charts of percentages, as SVG.

use std::ops::Range;

use maud::html;
use plotters::coord::Shift;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, ValueFormatter};
use plotters::coord::types::RangedCoordf64;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

const SIZE: (u32, u32) = (900, 380);
const HEADING_HEIGHT: u32 = 64;
const LEGEND_WIDTH: u32 = 220;
const FONT: &str = "Helvetica, Arial, sans-serif";
const INK: RGBColor = RGBColor(0x1c, 0x21, 0x28);
const GREY: RGBColor = RGBColor(0x57, 0x60, 0x6a);
const GRID: RGBColor = RGBColor(0xe1, 0xe4, 0xe8);
/// The first are Okabe and Ito's, which the colour-blind can tell apart.
const COLOURS: [u32; 12] = [
    0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x000000, 0x882255, 0x999933,
    0x332288, 0x8c564b, 0x999999,
];

type Drawn<T> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

pub(super) struct Chart {
    /// Also what a screen reader says.
    pub(super) title: String,
    /// With one, both are drawn above the chart.
    pub(super) subtitle: Option<String>,
    pub(super) x: Axis,
    pub(super) x_title: String,
    pub(super) y_title: &'static str,
    pub(super) lines: Vec<Line>,
    /// A dashed level that no line can cross, and its label.
    pub(super) bound: Option<(f64, String)>,
}

pub(super) struct Line {
    pub(super) label: String,
    pub(super) points: Vec<Point>,
}

pub(super) struct Point {
    pub(super) x: f64,
    pub(super) percent: f64,
    /// With one, the point gets a dot that shows it under the pointer.
    pub(super) tooltip: Option<String>,
}

#[derive(Clone)]
pub(super) struct Axis {
    range: Range<f64>,
    pub(super) is_logarithmic: bool,
    /// The share of the axis that stays empty at each end.
    inset: f64,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// From 0 to `end`, with round ticks.
    pub(super) fn linear(end: f64, label: impl Fn(f64) -> String) -> Self {
        let range = 0.0..if end > 0.0 { end } else { 1.0 };
        let ticks = RangedCoordf64::from(range.clone()).key_points(8);
        Axis {
            range,
            is_logarithmic: false,
            inset: 0.0,
            ticks: ticks.into_iter().map(|tick| (tick, label(tick))).collect(),
        }
    }

    /// With a tick at each of these rising values, except where its label would touch another.
    pub(super) fn through(values: &[u64], label: impl Fn(u64) -> String) -> Self {
        let (first, last) = (values[0], values[values.len() - 1]);
        let mut axis = Axis {
            range: first as f64..last as f64,
            is_logarithmic: last / first.max(1) >= 10,
            inset: 0.05,
            ticks: Vec::new(),
        };
        let mut labelled_to = i32::MIN;
        for &value in values {
            let (text, width) = (label(value), (SIZE.0 - LEGEND_WIDTH - 100) as i32);
            let (x, half_width) = (axis.map(&(value as f64), (0, width)), 4 * text.len() as i32);
            if x - half_width > labelled_to {
                labelled_to = x + half_width;
                axis.ticks.push((value as f64, text));
            }
        }
        axis
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        // Adding one gives 0 a place on the logarithmic scale.
        let scale = |x: f64| if self.is_logarithmic { x.ln_1p() } else { x };
        let (start, end) = (scale(self.range.start), scale(self.range.end));
        let share = if end > start {
            (scale(*value) - start) / (end - start)
        } else {
            0.5
        };
        from + (f64::from(to - from) * (self.inset + share * (1.0 - 2.0 * self.inset))).round()
            as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.iter().map(|tick| tick.0).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|tick| tick.0 == *value);
        tick.map(|tick| tick.1.clone()).unwrap_or_default()
    }
}

/// A point with a tooltip, in pixels.
struct Dot<'a> {
    at: (i32, i32),
    colour: u32,
    tooltip: &'a str,
}

impl Chart {
    pub(super) fn svg(&self) -> String {
        let mut drawing = String::new();
        let size = (
            SIZE.0,
            SIZE.1 + self.subtitle.as_ref().map_or(0, |_| HEADING_HEIGHT),
        );
        let dots = self.draw(SVGBackend::with_string(&mut drawing, size).into_drawing_area());
        // The library has no titles or tooltips, so they go in as markup.
        let title = html! { title { (self.title) } };
        let dots = html! {
            @for Dot { at: (x, y), colour, tooltip } in dots.expect("a string takes any drawing") {
                circle cx=(x) cy=(y) r="4" fill=(format!("#{colour:06x}")) { title { (tooltip) } }
            }
        };
        let drawing = drawing.replacen(">", &format!(r#" role="img">{}"#, title.0), 1);
        drawing.replacen("</svg>", &format!("{}</svg>", dots.0), 1)
    }

    fn draw(&self, mut area: DrawingArea<SVGBackend, Shift>) -> Drawn<Vec<Dot<'_>>> {
        area.fill(&WHITE)?;
        if let Some(subtitle) = &self.subtitle {
            area.draw_text(
                &self.title,
                &(FONT, 22, FontStyle::Bold).into_font().color(&INK),
                (20, 16),
            )?;
            area.draw_text(subtitle, &text(GREY), (20, 44))?;
            area = area.margin(HEADING_HEIGHT, 0, 0, 0);
        }
        let (plot, legend) = area.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        self.draw_legend(&legend)?;

        let percents = self
            .lines
            .iter()
            .flat_map(|line| &line.points)
            .map(|point| point.percent);
        let highest = percents
            .chain(self.bound.iter().map(|bound| bound.0))
            .fold(0.0, f64::max);
        let y = Axis::linear((1.15 * highest).min(100.0), |percent| {
            format!("{}%", (percent * 1e4).round() / 1e4)
        });
        let mut chart = ChartBuilder::on(&plot)
            .margin(14)
            .margin_top(22)
            .x_label_area_size(46)
            .y_label_area_size(62)
            .build_cartesian_2d(self.x.clone(), y)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .light_line_style(TRANSPARENT)
            .bold_line_style(GRID)
            .axis_style(GREY)
            .label_style(text(INK))
            .axis_desc_style(text(INK))
            .x_desc(&self.x_title)
            .y_desc(self.y_title)
            .draw()?;
        if let Some((level, _)) = self.bound {
            let (pixels, _) = chart.plotting_area().get_pixel_range();
            let y = chart.backend_coord(&(self.x.range.start, level)).1 - plot.get_base_pixel().1;
            plot.draw(&DashedPathElement::new(
                [(pixels.start, y), (pixels.end, y)],
                5,
                4,
                GREY,
            ))?;
        }
        let mut dots = Vec::new();
        for (line, &colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let points = line.points.iter().map(|point| (point.x, point.percent));
            chart.draw_series(LineSeries::new(points, stroke(colour)))?;
            dots.extend(line.points.iter().filter_map(|point| {
                let at = chart.backend_coord(&(point.x, point.percent));
                Some(Dot {
                    at,
                    colour,
                    tooltip: point.tooltip.as_deref()?,
                })
            }));
        }
        if self.lines.len() == 1 {
            self.label_points(&plot, &dots)?;
        }
        area.present()?;
        Ok(dots)
    }

    /// Writes the value above each dot of the only line, where there is room.
    fn label_points(&self, area: &DrawingArea<SVGBackend, Shift>, dots: &[Dot]) -> Drawn<()> {
        let (top, mut labelled_to) = (area.get_base_pixel().1, i32::MIN);
        for (&Dot { at: (x, y), .. }, point) in dots.iter().zip(&self.lines[0].points) {
            if x > labelled_to {
                labelled_to = x + 44;
                area.draw_text(
                    &format!("{:.1}%", point.percent),
                    &text(GREY),
                    (x - 14, y - top - 19),
                )?;
            }
        }
        Ok(())
    }

    /// Beside the lines, so that it covers none.
    fn draw_legend(&self, area: &DrawingArea<SVGBackend, Shift>) -> Drawn<()> {
        let mut y = 22;
        if let Some((_, label)) = &self.bound {
            area.draw(&DashedPathElement::new([(0, y), (23, y)], 5, 4, GREY))?;
            area.draw_text(label, &text(GREY), (30, y - 5))?;
            y += 22;
        }
        for (line, &colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            area.draw(&PathElement::new([(0, y), (23, y)], stroke(colour)))?;
            area.draw_text(&line.label, &text(INK), (30, y - 5))?;
            y += 22;
        }
        Ok(())
    }
}

fn text(colour: RGBColor) -> TextStyle<'static> {
    (FONT, 16).into_font().color(&colour)
}

fn stroke(colour: u32) -> ShapeStyle {
    let [_, red, green, blue] = colour.to_be_bytes();
    RGBColor(red, green, blue).stroke_width(2)
}
