//! The results as plain text.

use super::{Style, Subject, code};
use crate::replay::amount::percent;
use crate::replay::answer::Answer;
use crate::replay::outcome::Outcome;
use crate::trace::thousands;

/// A column of the main table.
pub(super) struct Column<'a> {
    pub(super) title: &'static str,
    width: usize,
    pub(super) cell: Box<dyn Fn(&Outcome) -> String + 'a>,
}

pub(super) fn columns<'a>(subject: &'a Subject, style: Style) -> Vec<Column<'a>> {
    let mut columns = Vec::new();
    let mut add = |title, width, cell: Box<dyn Fn(&Outcome) -> String + 'a>| {
        columns.push(Column { title, width, cell });
    };
    add(
        "capacity",
        12,
        Box::new(|row| subject.unit.show(row.capacity)),
    );
    if subject.compares_policies() {
        add(
            "policy",
            15,
            Box::new(|row| row.settings.policy.to_string()),
        );
    }
    if subject.compares_quotas() {
        add("quota", 16, Box::new(|row| row.settings.quota.to_string()));
    }
    add(
        "hit ratio",
        10,
        Box::new(|row| percent(row.score.hit_ratio())),
    );
    if subject.trace.read_bytes.is_some() {
        add(
            "by bytes",
            9,
            Box::new(|row| row.score.byte_hit_ratio.map(percent).unwrap_or_default()),
        );
    }
    if style == Style::Basic {
        add(
            "misses",
            14,
            Box::new(|row| thousands(row.score.misses.total())),
        );
    } else {
        let width = thousands(subject.trace.reads).len().max(7) + 1;
        for cause in subject.causes() {
            add(
                cause.name(),
                width,
                Box::new(move |row| thousands(row.score.misses.of(cause))),
            );
        }
    }
    add(
        "ops/second",
        14,
        Box::new(|row| thousands(row.score.ops_per_second() as u64)),
    );
    columns
}

fn line(columns: &[Column], text: impl Fn(&Column) -> String) -> String {
    let cell = |column: &Column| format!("{:>1$}", text(column), column.width);
    columns.iter().map(cell).collect::<Vec<_>>().join(" ") + "\n"
}

pub(super) fn heading(subject: &Subject, style: Style) -> String {
    let policy = match subject.compares_policies() {
        true => String::new(),
        false => format!(" Policy: {}.", subject.settings[0].policy),
    };
    let mut text = format!(
        "{}: {}\nNo cache can hit more than {}.{policy} Threads: {}.\n",
        subject.name,
        subject.size(),
        percent(subject.best_hit_ratio()),
        subject.threads,
    );
    if style == Style::Full {
        text.extend(subject.caveats().into_iter().map(|caveat| caveat + "\n"));
        text += "Misses are counted by cause: a key's first request, expired, or evicted.\n";
    }
    text + "\n" + &line(&columns(subject, style), |column| column.title.into())
}

pub(super) fn row(subject: &Subject, style: Style, outcome: &Outcome) -> String {
    line(&columns(subject, style), |column| (column.cell)(outcome))
}

/// The authorities and the search for the target, if the options ask for them.
pub(super) fn answer(subject: &Subject, answer: &Answer) -> String {
    let mut text = String::new();
    if !subject.trace.authorities.is_empty() {
        text += &authorities(subject, answer);
    }
    let Some(target) = answer.target else {
        return text;
    };
    text += &format!("\n{}\n", subject.verdict(answer, target));
    if answer.is_reached() {
        for search in answer.searches.iter().filter(|_| answer.searches.len() > 1) {
            let label = subject.label(search.outcome.settings);
            text += &format!("  {label}: {}\n", subject.finding(search));
        }
        text += &format!("\n{}", code::builder(subject, &answer.choice));
    }
    text
}

fn authorities(subject: &Subject, answer: &Answer) -> String {
    const LONGEST_NAME: usize = 48;
    let outcomes = subject.by_quota(answer);
    let names = subject.authority_names(&answer.choice);
    let width = names
        .iter()
        .map(|name| name.chars().count())
        .fold(9, usize::max)
        .min(LONGEST_NAME);
    let each = |cells: &dyn Fn(&Outcome) -> String| -> String {
        outcomes
            .iter()
            .map(|outcome| format!("{:>22}", cells(outcome)))
            .collect()
    };

    let mut text = format!(
        "\nThe largest authorities at a capacity of {} ({}):\n\n{:width$} {:>9}{}\n{:width$} {:>9}{}\n",
        subject.unit.show_in_full(answer.choice.capacity),
        answer.choice.settings.policy,
        "",
        "",
        each(&|outcome| outcome.settings.quota.to_string()),
        "authority",
        "requests",
        each(&|_| "of cache  hit ratio".into()),
    );
    for (index, name) in names.into_iter().enumerate() {
        let requests =
            percent(subject.share_of_reads(answer.choice.score.authorities[index].reads));
        let figures = each(&|outcome| {
            let score = &outcome.score.authorities[index];
            let hit_ratio = score.hit_ratio.map_or("-".into(), percent);
            format!("{} {hit_ratio:>10}", percent(score.cache_share))
        });
        text += &format!("{name:width$.LONGEST_NAME$} {requests:>9}{figures}\n");
    }
    text
}
