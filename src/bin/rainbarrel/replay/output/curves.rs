//! The charts of a replay.

use std::rc::Rc;

use super::Subject;
use super::chart::{Axis, Chart, Line, Point};
use crate::replay::amount::{Unit, percent};
use crate::replay::outcome::{Outcome, Score};
use crate::replay::settings::Settings;
use crate::trace::{MICROS_PER_SECOND, Mark, thousands};

const READS_PER_POINT: usize = 250;
const FEWEST_POINTS: usize = 20;

/// The miss-ratio curve, as a file of its own.
pub(in crate::replay) fn plot(subject: &Subject, rows: &[Rc<Outcome>]) -> String {
    let unavoidable = 1.0 - subject.best_hit_ratio();
    let chart = Chart {
        title: format!("Miss ratio: {}", tail(subject.name, 60)),
        subtitle: Some(subject.size()),
        bound: Some((
            100.0 * unavoidable,
            format!("unavoidable: {}", percent(unavoidable)),
        )),
        ..by_capacity(subject, rows, "Requests that miss", |score| {
            1.0 - score.hit_ratio()
        })
    };
    chart.svg()
}

pub(super) fn hit_ratio(subject: &Subject, rows: &[Rc<Outcome>]) -> Chart {
    let best = subject.best_hit_ratio();
    Chart {
        bound: Some((100.0 * best, format!("best possible: {}", percent(best)))),
        ..by_capacity(subject, rows, "Requests that hit", Score::hit_ratio)
    }
}

pub(super) fn byte_hit_ratio(subject: &Subject, rows: &[Rc<Outcome>]) -> Chart {
    by_capacity(subject, rows, "Bytes that hit", |score| {
        score.byte_hit_ratio.unwrap_or(0.0)
    })
}

/// The rows with these settings, by rising capacity and each capacity once.
pub(super) fn curve(rows: &[Rc<Outcome>], settings: Settings) -> Vec<&Outcome> {
    let mut curve: Vec<&Outcome> = rows
        .iter()
        .map(|row| &**row)
        .filter(|row| row.settings == settings)
        .collect();
    curve.sort_by_key(|row| row.capacity);
    curve.dedup_by_key(|row| row.capacity);
    curve
}

fn by_capacity(
    subject: &Subject,
    rows: &[Rc<Outcome>],
    y_title: &'static str,
    ratio: fn(&Score) -> f64,
) -> Chart {
    let point = |row: &Outcome| Point {
        x: row.capacity as f64,
        percent: 100.0 * ratio(&row.score),
        tooltip: Some(format!(
            "{}: {}",
            subject.unit.show(row.capacity),
            percent(ratio(&row.score))
        )),
    };
    let lines = subject.settings.iter().map(|&settings| Line {
        label: subject.label(settings),
        points: curve(rows, settings).into_iter().map(point).collect(),
    });
    let capacities: Vec<u64> = curve(rows, subject.settings[0])
        .iter()
        .map(|row| row.capacity)
        .collect();
    let x = Axis::through(&capacities, |capacity| subject.unit.show(capacity));
    let unit = if subject.unit == Unit::Entries {
        " in entries"
    } else {
        ""
    };
    let scale = if x.is_logarithmic {
        ", logarithmic scale"
    } else {
        ""
    };
    Chart {
        title: format!("{y_title}, by capacity"),
        subtitle: None,
        x,
        x_title: format!("Capacity{unit}{scale}"),
        y_title,
        lines: lines.collect(),
        bound: None,
    }
}

/// By the log's time if it has any, and else by requests.
pub(super) fn over_time(subject: &Subject, outcomes: &[Rc<Outcome>]) -> Chart {
    let marks = &subject.trace.marks;
    let (x_title, ends): (_, Vec<f64>) = match subject.trace.duration.filter(|&micros| micros > 0) {
        Some(micros) => {
            let units = [("Days", 86_400), ("Hours", 3_600), ("Minutes", 60)];
            let fitting = units
                .into_iter()
                .find(|unit| micros / MICROS_PER_SECOND >= 3 * unit.1);
            let (name, seconds) = fitting.unwrap_or(("Seconds", 1));
            let end = |mark: &Mark| mark.time as f64 / (seconds * MICROS_PER_SECOND) as f64;
            (
                format!("{name} since the first request"),
                marks.iter().map(end).collect(),
            )
        }
        None => (
            "Requests so far".into(),
            marks.iter().map(|mark| mark.reads as f64).collect(),
        ),
    };
    // The hit ratio of a few requests is mostly noise, so short stretches are merged.
    let points = (subject.trace.reads as usize / READS_PER_POINT).max(FEWEST_POINTS);
    let merged = marks.len().div_ceil(points);
    let point = |(ends, ratios): (&[f64], &[f64])| Point {
        x: ends[ends.len() - 1],
        percent: 100.0 * ratios.iter().sum::<f64>() / ratios.len() as f64,
        tooltip: None,
    };
    let lines = outcomes.iter().map(|outcome| Line {
        label: subject.label(outcome.settings),
        points: ends
            .chunks(merged)
            .zip(outcome.score.timeline.chunks(merged))
            .map(point)
            .collect(),
    });
    let label = |x: f64| match x >= 1_000.0 {
        true => thousands(x.round() as u64),
        false => ((x * 1e6).round() / 1e6).to_string(),
    };
    Chart {
        title: "Requests that hit, over time".into(),
        subtitle: None,
        x: Axis::linear(ends.last().copied().unwrap_or(0.0), label),
        x_title,
        y_title: "Requests that hit",
        lines: lines.collect(),
        bound: None,
    }
}

/// The end of a path, which says more than its start.
fn tail(name: &str, characters: usize) -> String {
    match name.char_indices().nth_back(characters - 1) {
        Some((start, _)) if start > 0 => format!("…{}", &name[start..]),
        _ => name.to_owned(),
    }
}
