//! The miss-ratio curve, as SVG.

use std::fmt;

use super::args::Policy;
use super::measure::Replayed;
use super::output::{size, thousands, unavoidable_miss_ratio};
use crate::trace::Trace;

const WIDTH: f64 = 760.0;
const HEIGHT: f64 = 460.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 84.0;
const BOTTOM: f64 = HEIGHT - 60.0;
/// Keeps the first and last points, and their labels, off the frame.
const INSET: f64 = 36.0;
const BLUE: &str = "#1f6fb5";
const GREY: &str = "#57606a";
const CENTRED: &str = r#"text-anchor="middle""#;

pub(super) struct MissRatioCurve {
    title: String,
    subtitle: String,
    /// Capacities in rising order, with their miss ratios in percent.
    points: Vec<(u64, f64)>,
    /// The miss ratio that no capacity gets under, in percent.
    unavoidable: f64,
}

impl MissRatioCurve {
    pub(super) fn new(name: &str, trace: &Trace, policy: Policy, results: &[Replayed]) -> Self {
        let mut points: Vec<_> = results
            .iter()
            .map(|r| (r.capacity, 100.0 * (1.0 - r.hit_ratio())))
            .collect();
        points.sort_by_key(|point| point.0);
        points.dedup_by_key(|point| point.0);
        MissRatioCurve {
            title: format!("Miss ratio: {}", tail(name, 50)),
            subtitle: format!("{}; {} policy", size(trace), policy.name()),
            points,
            unavoidable: 100.0 * unavoidable_miss_ratio(trace),
        }
    }

    /// The smallest and the largest capacity.
    fn range(&self) -> (u64, u64) {
        let capacity = |point: Option<&(u64, f64)>| point.map_or(0, |point| point.0);
        (capacity(self.points.first()), capacity(self.points.last()))
    }

    fn is_logarithmic(&self) -> bool {
        let (smallest, largest) = self.range();
        largest / smallest.max(1) >= 10
    }

    fn x(&self, capacity: u64) -> f64 {
        // Adding one gives a capacity of 0 a place on the logarithmic scale.
        let scale = |n: u64| {
            if self.is_logarithmic() {
                (n as f64).ln_1p()
            } else {
                n as f64
            }
        };
        let (smallest, largest) = self.range();
        let span = scale(largest) - scale(smallest);
        let share = if span > 0.0 {
            (scale(capacity) - scale(smallest)) / span
        } else {
            0.5
        };
        LEFT + INSET + share * (RIGHT - LEFT - 2.0 * INSET)
    }

    /// The distance between grid lines, in percent, and how many steps the axis has.
    fn grid(&self) -> (f64, u32) {
        let highest = self
            .points
            .iter()
            .map(|point| point.1)
            .fold(self.unavoidable, f64::max);
        let steps = [0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0];
        let step = steps
            .into_iter()
            .find(|step| highest <= 7.0 * step)
            .unwrap_or(20.0);
        (step, ((highest / step).ceil() as u32).max(1))
    }

    fn y(&self, percent: f64) -> f64 {
        let (step, steps) = self.grid();
        BOTTOM - (BOTTOM - TOP) * percent / (step * f64::from(steps))
    }

    fn draw_axes(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (step, steps) = self.grid();
        let decimals = usize::from(step < 1.0) + usize::from(step < 0.1);
        for percent in (0..=steps).map(|n| f64::from(n) * step) {
            let y = self.y(percent);
            let colour = if percent == 0.0 { GREY } else { "#e1e4e8" };
            writeln!(f, r#"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="{colour}"/>"#)?;
            text(
                f,
                LEFT - 8.0,
                y + 4.0,
                r#"text-anchor="end""#,
                &format!("{percent:.decimals$}%"),
            )?;
        }
        let scale = if self.is_logarithmic() {
            ", logarithmic scale"
        } else {
            ""
        };
        text(
            f,
            (LEFT + RIGHT) / 2.0,
            HEIGHT - 14.0,
            CENTRED,
            &format!("Capacity in entries{scale}"),
        )?;
        let upright = format!(r#"{CENTRED} transform="rotate(-90)""#);
        text(
            f,
            -(TOP + BOTTOM) / 2.0,
            22.0,
            &upright,
            "Requests that miss",
        )?;

        let dashed = format!(r#"stroke="{GREY}" stroke-dasharray="5 4""#);
        writeln!(
            f,
            r#"<path d="M{LEFT} {:.1}H{RIGHT}" {dashed}/>"#,
            self.y(self.unavoidable)
        )?;
        writeln!(f, r#"<path d="M{} 48h30" {dashed}/>"#, RIGHT - 236.0)?;
        let legend = format!("first requests, unavoidable: {:.1}%", self.unavoidable);
        text(
            f,
            RIGHT - 200.0,
            52.0,
            &format!(r#"fill="{GREY}""#),
            &legend,
        )
    }

    fn draw_points(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let corner = |&(capacity, percent): &(u64, f64)| {
            format!("{:.1},{:.1} ", self.x(capacity), self.y(percent))
        };
        let corners: String = self.points.iter().map(corner).collect();
        writeln!(
            f,
            r#"<polyline points="{corners}" fill="none" stroke="{BLUE}" stroke-width="2"/>"#
        )?;
        let mut labelled_to = f64::MIN;
        for &(capacity, percent) in &self.points {
            let (x, y, label) = (self.x(capacity), self.y(percent), thousands(capacity));
            writeln!(
                f,
                r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{BLUE}"><title>{label}: {percent:.2}%</title></circle>"#
            )?;
            // A point too close to the one before goes without labels.
            let half_width = 3.6 * label.len().max(6) as f64;
            if x - half_width > labelled_to {
                labelled_to = x + half_width;
                writeln!(f, r#"<path d="M{x:.1} {BOTTOM}v5" stroke="{GREY}"/>"#)?;
                text(f, x, BOTTOM + 20.0, CENTRED, &label)?;
                text(
                    f,
                    x + 2.0,
                    y - 9.0,
                    &format!(r#"fill="{BLUE}""#),
                    &format!("{percent:.1}%"),
                )?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for MissRatioCurve {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="#1c2128">"##
        )?;
        writeln!(f, "<title>{}</title>", escape(&self.title))?;
        writeln!(
            f,
            r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#
        )?;
        text(
            f,
            LEFT,
            30.0,
            r#"font-size="18" font-weight="bold""#,
            &self.title,
        )?;
        text(f, LEFT, 52.0, &format!(r#"fill="{GREY}""#), &self.subtitle)?;
        self.draw_axes(f)?;
        self.draw_points(f)?;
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
    let text = text
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    // XML has no way to write these.
    text.replace(
        |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'),
        "\u{fffd}",
    )
}

/// The end of a path, which says more than its start.
fn tail(name: &str, characters: usize) -> String {
    match name.char_indices().nth_back(characters - 1) {
        Some((start, _)) if start > 0 => format!("…{}", &name[start..]),
        _ => name.to_owned(),
    }
}
