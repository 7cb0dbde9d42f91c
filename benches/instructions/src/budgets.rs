//! The file of budgets: a row's name and its instructions for each operation, one row a line.

use std::collections::BTreeMap;
use std::path::Path;

const HEADER: &str = "\
# Instructions for each operation, on x86-64 Linux. `.ci/instructions.sh --write` records them.
# A budget goes up only in a commit that says what was bought.
";

pub(crate) type Budgets = BTreeMap<String, f64>;

pub(crate) fn read(path: &Path) -> Result<Budgets, String> {
    let place = path.display();
    let text = std::fs::read_to_string(path).map_err(|error| format!("{place}: {error}"))?;
    let parse = |line: &str| {
        let (name, count) = line.split_once(char::is_whitespace)?;
        let count: f64 = count.trim().parse().ok()?;
        (count.is_finite() && count > 0.0).then(|| (name.to_owned(), count))
    };
    (text.trim_start_matches('\u{feff}').lines().map(str::trim))
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(|line| parse(line).ok_or(format!("{place}: `{line}` is not a name and a count")))
        .collect()
}

pub(crate) fn write(path: &Path, budgets: &Budgets) -> Result<(), String> {
    let mut text = HEADER.to_owned();
    for (name, count) in budgets {
        text += &format!("{name:<20} {count:>7.1}\n");
    }
    std::fs::write(path, text).map_err(|error| format!("{}: {error}", path.display()))
}
