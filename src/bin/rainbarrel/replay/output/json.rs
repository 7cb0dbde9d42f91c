//! The results as one JSON object a line.

use serde::ser::Error;
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use super::{Subject, code};
use crate::replay::amount::Unit;
use crate::replay::answer::{Answer, Search};
use crate::replay::outcome::{Cause, Outcome};

/// Scripts match the first nine fields as text, so new ones go at the end.
#[derive(Serialize)]
struct Row<'a> {
    capacity: u64,
    requests: u64,
    hits: u64,
    hit_ratio: Ratio,
    ops_per_second: Decimals<0>,
    seconds: Decimals<9>,
    distinct_keys: u64,
    threads: usize,
    policy: String,
    capacity_unit: Unit,
    byte_hit_ratio: Option<Ratio>,
    first_misses: u64,
    expired_misses: u64,
    absent_misses: u64,
    evicted_misses: u64,
    writes: u64,
    lines_left_out: u64,
    sample_rate: f64,
    quota: &'static str,
    ceiling: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    authorities: Vec<Authority<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<Target>,
}

#[derive(Serialize)]
struct Authority<'a> {
    name: &'a str,
    request_share: Ratio,
    cache_share: Ratio,
    hit_ratio: Option<Ratio>,
}

#[derive(Serialize)]
struct Target {
    hit_ratio: f64,
    reached: bool,
    builder: Option<String>,
}

/// A number with exactly this many digits after the point.
struct Decimals<const DIGITS: usize>(f64);
type Ratio = Decimals<6>;

impl<const DIGITS: usize> Serialize for Decimals<DIGITS> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let number = RawValue::from_string(format!("{:.DIGITS$}", self.0));
        number.map_err(S::Error::custom)?.serialize(serializer)
    }
}

pub(super) fn row(subject: &Subject, outcome: &Outcome) -> String {
    line(subject, outcome, None)
}

/// A line for each search for the target.
pub(super) fn searches(subject: &Subject, answer: &Answer) -> String {
    let search = |Search {
                      is_reached,
                      outcome,
                  }: &Search| {
        let target = answer.target.map(|hit_ratio| Target {
            hit_ratio,
            reached: *is_reached,
            builder: is_reached.then(|| code::builder(subject, outcome)),
        });
        line(subject, outcome, target)
    };
    answer.searches.iter().map(search).collect()
}

fn line(subject: &Subject, outcome: &Outcome, target: Option<Target>) -> String {
    let (trace, score) = (subject.trace, &outcome.score);
    let authorities = subject
        .authority_names(outcome)
        .into_iter()
        .zip(&score.authorities);
    let authorities = authorities.map(|(name, score)| Authority {
        name,
        request_share: Decimals(subject.share_of_reads(score.reads)),
        cache_share: Decimals(score.cache_share),
        hit_ratio: score.hit_ratio.map(Decimals),
    });
    let row = Row {
        capacity: outcome.capacity,
        requests: score.requests,
        hits: score.hits(),
        hit_ratio: Decimals(score.hit_ratio()),
        ops_per_second: Decimals(score.ops_per_second()),
        seconds: Decimals(score.elapsed.as_secs_f64()),
        distinct_keys: trace.distinct(),
        threads: subject.threads,
        policy: outcome.settings.policy.to_string(),
        capacity_unit: subject.unit,
        byte_hit_ratio: score.byte_hit_ratio.map(Decimals),
        first_misses: score.misses.of(Cause::First),
        expired_misses: score.misses.of(Cause::Expired),
        absent_misses: score.misses.of(Cause::Absent),
        evicted_misses: score.misses.of(Cause::Evicted),
        writes: trace.writes,
        lines_left_out: trace.lines_left_out,
        sample_rate: trace.sample_rate,
        quota: outcome.settings.quota.name(),
        ceiling: outcome.settings.quota.ceiling(outcome.capacity),
        authorities: authorities.collect(),
        target,
    };
    serde_json::to_string(&row).expect("every number is finite") + "\n"
}
