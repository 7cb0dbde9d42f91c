//! Counts instructions with callgrind, beside quick_cache's, and holds ours to their budgets.
//! Run it through `.ci/instructions.sh`, which builds it as the budgets assume.

mod budgets;
mod callgrind;
mod rows;
#[allow(dead_code, reason = "only the timed benchmark uses all of it")]
#[path = "../../workloads/mod.rs"]
mod workloads;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;

use rows::{OPERATIONS, Row, Side};

const USAGE: &str = "\
Usage: .ci/instructions.sh [OPTIONS] [FILTER...]

Counts the rows whose names contain a FILTER, or all, and fails if one is over 3% past its budget.

  --write      record the counts as the new budgets
  --ours       leave out quick_cache, which halves the time
  --keep DIR   leave the profiles there, for callgrind_annotate
  --list       print the rows' names
";

/// How far past its budget a count may be, in percent.
const TOLERANCE: f64 = 3.0;

#[derive(Default)]
struct Options {
    filters: Vec<String>,
    write: bool,
    ours_only: bool,
    keep: Option<PathBuf>,
}

#[derive(Clone, Copy)]
struct Count {
    per_operation: f64,
    hit_percent: f64,
}

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match args[..] {
        ["--count", row, side] => run_row(row, side),
        ["--help" | "-h"] => print!("{USAGE}"),
        ["--list"] => rows::all().iter().for_each(|row| println!("{}", row.name)),
        _ => {
            if let Err(message) = parse(&args).and_then(|options| check(&options)) {
                eprintln!("error: {message}");
                return ExitCode::FAILURE;
            }
        }
    }
    ExitCode::SUCCESS
}

fn parse(args: &[&str]) -> Result<Options, String> {
    let mut options = Options::default();
    let mut args = args.iter().copied();
    while let Some(arg) = args.next() {
        match arg {
            "--write" => options.write = true,
            "--ours" => options.ours_only = true,
            "--keep" => options.keep = Some(args.next().ok_or("--keep needs a folder")?.into()),
            _ if arg.starts_with("--") => return Err(format!("unknown option {arg}; see --help")),
            _ => options.filters.push(arg.into()),
        }
    }
    Ok(options)
}

/// What the process under callgrind does.
fn run_row(name: &str, side: &str) {
    callgrind::make_repeatable();
    let row = rows::all().into_iter().find(|row| row.name == name);
    let side = if side == "ours" {
        Side::Ours
    } else {
        Side::Quick
    };
    print!("{}", (row.expect("a known row").run)(side));
}

fn count(row: &Row, side: &str, options: &Options) -> Result<Count, String> {
    let file = format!("{}.{side}", row.name.replace('/', "-"));
    let profile = match &options.keep {
        Some(folder) => folder.join(file),
        None => std::env::temp_dir().join(format!("callgrind.{}.{file}", std::process::id())),
    };
    let result = callgrind::run(&["--count", &row.name, side], &profile);
    if options.keep.is_none() {
        std::fs::remove_file(&profile).ok();
    }
    let (total, printed) = result?;
    Ok(Count {
        per_operation: total as f64 / OPERATIONS as f64,
        hit_percent: printed.parse().map_err(|_| printed)?,
    })
}

/// Counts each row in a process of its own, as many at once as there are cores.
fn count_all(rows: &[&Row], side: &str, options: &Options) -> Result<Vec<Count>, String> {
    let mut counts = vec![Err(String::new()); rows.len()];
    let queue = Mutex::new(rows.iter().zip(&mut counts));
    let next = || queue.lock().expect("no panic").next();
    std::thread::scope(|scope| {
        for _ in 0..workloads::cores() {
            scope.spawn(|| {
                while let Some((row, result)) = next() {
                    *result = count(row, side, options);
                }
            });
        }
    });
    counts.into_iter().collect()
}

fn check(options: &Options) -> Result<(), String> {
    let all = rows::all();
    let named = |filter: &String| all.iter().any(|row| row.name.contains(filter));
    if let Some(filter) = options.filters.iter().find(|filter| !named(filter)) {
        return Err(format!("no row's name contains `{filter}`; see --list"));
    }
    let chosen = |row: &&Row| {
        options.filters.is_empty() || options.filters.iter().any(|f| row.name.contains(f))
    };
    let rows: Vec<&Row> = all.iter().filter(chosen).collect();
    if let Some(folder) = &options.keep {
        std::fs::create_dir_all(folder).map_err(|e| format!("{}: {e}", folder.display()))?;
    }
    let path = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("budgets.txt");
    let mut budgets = budgets::read(&path)?;

    let ours = count_all(&rows, "ours", options)?;
    let theirs = match options.ours_only {
        true => Vec::new(),
        false => count_all(&rows, "quick_cache", options)?,
    };

    println!("row                     ours  budget  change    hits  quick_cache    hits  ratio");
    let mut over = Vec::new();
    for (index, (row, ours)) in rows.iter().zip(ours).enumerate() {
        let (count, hits) = (ours.per_operation, ours.hit_percent);
        let budget = budgets.insert(row.name.clone(), count).unwrap_or(0.0);
        let change = 100.0 * (count / budget - 1.0);
        print!(
            "{:<20} {count:7.1} {budget:7.1} {change:+6.1}% {hits:6.1}%",
            row.name
        );
        if let Some(theirs) = theirs.get(index) {
            let (their_count, hits) = (theirs.per_operation, theirs.hit_percent);
            print!(
                " {their_count:12.1} {hits:6.1}% {:6.2}",
                count / their_count
            );
        }
        println!();
        if change > TOLERANCE {
            over.push(row.name.as_str());
        }
    }

    if options.write {
        budgets.retain(|name, _| all.iter().any(|row| row.name == *name));
        budgets::write(&path, &budgets)
    } else if over.is_empty() {
        Ok(())
    } else {
        Err(format!(
            "over {TOLERANCE}% past the budget: {}",
            over.join(", ")
        ))
    }
}
