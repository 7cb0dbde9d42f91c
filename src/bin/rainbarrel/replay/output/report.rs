//! The results as one page that needs no other file. `html!` escapes all text.

use std::rc::Rc;

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::chart::Chart;
use super::{Style, Subject, code, curves, text};
use crate::replay::amount::percent;
use crate::replay::answer::Answer;
use crate::replay::outcome::{Cause, Outcome};

pub(in crate::replay) fn report(
    subject: &Subject,
    rows: &[Rc<Outcome>],
    answer: &Answer,
    notes: &[String],
) -> String {
    let capacity = subject.unit.show_in_full(answer.choice.capacity);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                title { "Cache replay: " (subject.name) }
                style { (PreEscaped(include_str!("report.css"))) }
            }
            body {
                h1 { "Cache replay: " (subject.name) }
                p.aside { (subject.size()) ". " (subject.caveats().join(" ")) }
                (recommendation(subject, answer))

                h2 { "Hit ratio by capacity" }
                (figure(&curves::hit_ratio(subject, rows)))
                @if subject.trace.read_bytes.is_some() {
                    h2 { "Byte hit ratio by capacity" }
                    p.aside { "The share of the requested bytes that need not be fetched again." }
                    (figure(&curves::byte_hit_ratio(subject, rows)))
                }
                h2 { "Hit ratio over time" }
                p.aside { "At a capacity of " (capacity) ". The cache starts empty." }
                (figure(&curves::over_time(subject, &answer.comparison)))

                (causes(subject, rows, answer))
                @if !subject.trace.authorities.is_empty() { (authorities(subject, answer)) }
                @if !notes.is_empty() {
                    h2 { "How the log was read" }
                    ul { @for note in notes { li { (note) } } }
                }
                (all_results(subject, rows))
            }
        }
    };
    page.into_string()
}

fn figure(chart: &Chart) -> Markup {
    html! { figure.wide { (PreEscaped(chart.svg())) } }
}

fn recommendation(subject: &Subject, answer: &Answer) -> Markup {
    html! {
        section.answer {
            @if let Some(target) = answer.target { p.verdict { (subject.verdict(answer, target)) } }
            @if !answer.is_reached() {
                p.verdict[answer.target.is_none()] {
                    "Of those tried, " (subject.result(&answer.choice)) "."
                }
                p.aside {
                    "That is the smallest to get nine in ten of the possible hits or, if none does, the best. "
                    "No cache can hit more than " (percent(subject.best_hit_ratio())) "."
                }
            } @else if answer.searches.len() > 1 {
                ul {
                    @for search in &answer.searches {
                        li { (subject.label(search.outcome.settings)) ": " (subject.finding(search)) }
                    }
                }
            }
            pre.wide { code { (code::builder(subject, &answer.choice)) } }
        }
    }
}

fn causes(subject: &Subject, rows: &[Rc<Outcome>], answer: &Answer) -> Markup {
    let settings = answer.choice.settings;
    let meaning = |cause: Cause| match cause {
        Cause::First => "the key's first request, which no cache can hit",
        Cause::Expired => "only a longer TTL helps",
        Cause::Absent => "the log deleted the key, or never stored it",
        Cause::Evicted => "more room helps",
    };
    html! {
        h2 { "Why requests miss" }
        p.aside { "Shares of all requests (" (subject.label(settings)) ")." }
        ul.legend {
            @for cause in subject.causes() {
                li { span.swatch.(cause.name()) {} b { (cause.name()) } ": " (meaning(cause)) }
            }
        }
        div.wide { table {
            tr {
                th { "capacity" }
                th.bars {}
                @for cause in subject.causes() { th { (cause.name()) } }
            }
            @for row in curves::curve(rows, settings) {
                @let share = |cause| percent(subject.share_of_reads(row.score.misses.of(cause)));
                tr {
                    td { (subject.unit.show(row.capacity)) }
                    td { div.bar {
                        @for cause in subject.causes() { span.(cause.name()) style={ "width:" (share(cause)) } {} }
                    } }
                    @for cause in subject.causes() { td { (share(cause)) } }
                }
            }
        } }
    }
}

fn authorities(subject: &Subject, answer: &Answer) -> Markup {
    let outcomes = subject.by_quota(answer);
    let share =
        |share: f64| html! { td.share style={ "--share:" (percent(share)) } { (percent(share)) } };
    html! {
        h2 { "The largest authorities" }
        p.aside {
            "At a capacity of " (subject.unit.show_in_full(answer.choice.capacity))
            " (" (answer.choice.settings.policy) "). One that holds much more of the cache than its "
            "share of the requests is taking room from the others."
        }
        div.wide { table {
            tr {
                th colspan="2" {}
                @for outcome in &outcomes { th.group colspan="2" { (outcome.settings.quota) } }
            }
            tr {
                th.name { "authority" }
                th { "requests" }
                @for _ in &outcomes { th { "of the cache" } th { "hit ratio" } }
            }
            @for (index, name) in subject.authority_names(&answer.choice).into_iter().enumerate() {
                tr {
                    td.name { (name) }
                    (share(subject.share_of_reads(answer.choice.score.authorities[index].reads)))
                    @for score in outcomes.iter().map(|outcome| &outcome.score.authorities[index]) {
                        (share(score.cache_share))
                        td { (score.hit_ratio.map_or("-".into(), percent)) }
                    }
                }
            }
        } }
    }
}

fn all_results(subject: &Subject, rows: &[Rc<Outcome>]) -> Markup {
    let columns = text::columns(subject, Style::Full);
    html! {
        details {
            summary { "All results" }
            div.wide { table {
                tr { @for column in &columns { th { (column.title) } } }
                @for row in rows {
                    tr { @for column in &columns { td { ((column.cell)(row)) } } }
                }
            } }
        }
    }
}
