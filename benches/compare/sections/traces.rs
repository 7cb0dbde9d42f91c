//! Hit ratios on recorded traces, beside exact LRU and Belady's optimum.

use std::collections::{BTreeSet, HashMap};
use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io};

use crate::contenders::{Entrant, Trial};
use crate::isolate::{Emit, discard};
use crate::options::Options;
use crate::report::{Bar, Chart, Panel, Report, Table, count, percent};
use crate::rounds::interleave;
use crate::threads::together;
use crate::workloads::keys::Numbers;
use crate::workloads::{Contender, Settings, Tally};

/// Capacities, in percent of a trace's distinct keys.
const SIZES: [usize; 3] = [1, 5, 20];
const SMALLEST_CAPACITY: usize = 50;
/// Requests that a thread claims at a time: few, so that the order stays close to the trace's.
const CLAIM: usize = 8;
const LRU: &str = "LRU";
const OPTIMUM: &str = "Belady's optimum";
/// The peers that can be held to a capacity, other than the three that are LRU.
const RIVALS: [&str; 4] = ["quick_cache", "moka", "tinyufo", "foyer"];

/// The contenders whose hit ratios can be compared, held to their capacity.
pub(super) fn strict_entrants(options: &Options, capacity: usize) -> Vec<Entrant> {
    let mut entrants = Entrant::chosen(options, capacity);
    entrants.retain(|entrant| entrant.is_ours() || RIVALS.contains(&entrant.id));
    entrants
        .iter_mut()
        .for_each(|entrant| entrant.settings.strict = true);
    entrants
}

/// A file's bytes, unpacked if its name ends in `.gz`, and without a byte order mark.
pub(super) fn read_unpacked(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = fs::read(path)?;
    if path.extension().is_some_and(|extension| extension == "gz") {
        let packed = std::mem::take(&mut bytes);
        flate2::read::MultiGzDecoder::new(&packed[..]).read_to_end(&mut bytes)?;
    }
    let text = bytes.strip_prefix("\u{feff}".as_bytes());
    Ok(text.unwrap_or(&bytes).to_vec())
}

struct Trace {
    name: String,
    /// Keys are numbered from 0 in order of first appearance.
    requests: Vec<u32>,
    distinct: usize,
}

impl Trace {
    fn read(path: &Path, name: &str) -> io::Result<Trace> {
        let text = read_unpacked(path)?;
        let keys = text
            .split(|byte| b"\r\n".contains(byte))
            .map(<[u8]>::trim_ascii);
        let mut ids = HashMap::new();
        let number = |key| {
            let next = ids.len() as u32;
            *ids.entry(key).or_insert(next)
        };
        let requests: Vec<u32> = keys.filter(|key| !key.is_empty()).map(number).collect();
        if requests.is_empty() {
            return Err(io::Error::other("no requests"));
        }
        Ok(Trace {
            name: name.to_owned(),
            requests,
            distinct: ids.len(),
        })
    }

    fn read_folder(folder: &Path) -> Result<Vec<Trace>, String> {
        let blame = |path: &Path, error| format!("{}: {error}", path.display());
        let mut traces = Vec::new();
        for file in fs::read_dir(folder).map_err(|error| blame(folder, error))? {
            let path = file.map_err(|error| blame(folder, error))?.path();
            let file_name = path.file_name().unwrap_or_default().to_string_lossy();
            if let Some(name) = file_name.trim_end_matches(".gz").strip_suffix(".txt") {
                traces.push(Trace::read(&path, name).map_err(|error| blame(&path, error))?);
            }
        }
        if traces.is_empty() {
            return Err(format!(
                "{} has no *.txt or *.txt.gz file",
                folder.display()
            ));
        }
        traces.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(traces)
    }

    /// The hit ratio of a cache that gives a key `ranks[i]` at request `i`, and evicts the lowest.
    fn simulate(&self, capacity: usize, ranks: impl Iterator<Item = usize>) -> f64 {
        let mut rank_of = vec![None; self.distinct];
        let mut held = BTreeSet::new();
        let mut hits = 0;
        for (&key, rank) in self.requests.iter().zip(ranks) {
            if let Some(old) = rank_of[key as usize].replace(rank) {
                held.remove(&(old, key));
                hits += 1;
            }
            held.insert((rank, key));
            if held.len() > capacity
                && let Some((_, victim)) = held.pop_first()
            {
                rank_of[victim as usize] = None;
            }
        }
        100.0 * f64::from(hits) / self.requests.len() as f64
    }

    /// Ranks under which the key needed furthest in the future goes first.
    fn belady_ranks(&self) -> Vec<usize> {
        let mut next_use = vec![0; self.distinct];
        let from_the_end = self.requests.iter().rev().zip(1..);
        let mut ranks: Vec<_> = from_the_end
            .map(|(&key, distance)| std::mem::replace(&mut next_use[key as usize], distance))
            .collect();
        ranks.reverse();
        ranks
    }
}

/// Emits the hit ratio on one thread, then on two, each from an empty cache.
impl Trial<Numbers> for Trace {
    fn run<C: Contender<Numbers>>(&self, settings: &Settings, emit: Emit) {
        for threads in [1, 2] {
            // Relaxed: neither counter carries data.
            let (cache, cursor, arrived) =
                (C::build(settings), AtomicUsize::new(0), AtomicUsize::new(0));
            let tallies = together(threads, &|_| {
                // A short trace would be over before a sleeping thread woke.
                arrived.fetch_add(1, Relaxed);
                while arrived.load(Relaxed) < threads {
                    std::hint::spin_loop();
                }
                let mut tally = Tally::default();
                while let Some(claim) = self
                    .requests
                    .chunks(CLAIM)
                    .nth(cursor.fetch_add(1, Relaxed))
                {
                    for key in claim.iter().map(|&id| u64::from(id)) {
                        if !tally.read::<Numbers>(cache.get(&key).as_ref()) {
                            cache.insert(&key);
                        }
                    }
                }
                tally
            });
            emit(
                tallies
                    .into_iter()
                    .fold(Tally::default(), Tally::plus)
                    .hit_percent(),
            );
            discard(cache);
        }
    }
}

/// One policy's hit ratio on every row; NaN where it failed.
struct Column {
    name: &'static str,
    ours: bool,
    one_thread: Vec<f64>,
    two_threads: Vec<f64>,
}

fn mean(figures: &[f64]) -> f64 {
    figures.iter().sum::<f64>() / figures.len() as f64
}

fn least_lead(ours: &[f64], theirs: &[f64]) -> f64 {
    ours.iter()
        .zip(theirs)
        .map(|(a, b)| a - b)
        .fold(f64::INFINITY, f64::min)
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    let Some(folder) = &options.traces else {
        eprintln!("traces needs --traces DIR, and is left out");
        return Ok(());
    };
    let column = |name, ours| Column {
        name,
        ours,
        one_thread: Vec::new(),
        two_threads: Vec::new(),
    };
    let mut caches: Vec<_> = strict_entrants(options, 0)
        .iter()
        .map(|e| column(e.name, e.is_ours()))
        .collect();
    let (mut lru, mut optimum) = (column(LRU, false), column(OPTIMUM, false));
    let mut labels = Vec::new();
    for trace in Trace::read_folder(folder)? {
        let ranks = trace.belady_ranks();
        for capacity in SIZES.map(|size| (trace.distinct * size / 100).max(SMALLEST_CAPACITY)) {
            labels.push(format!("`{}`, {}", trace.name, count(capacity as f64)));
            lru.one_thread.push(trace.simulate(capacity, 0..));
            optimum
                .one_thread
                .push(trace.simulate(capacity, ranks.iter().copied()));
            let all = interleave(
                options,
                1,
                &strict_entrants(options, capacity),
                &|e, emit| e.run(&trace, emit),
            );
            for (cache, measured) in caches.iter_mut().zip(all) {
                cache
                    .one_thread
                    .push(measured.median(0).unwrap_or(f64::NAN));
                cache
                    .two_threads
                    .push(measured.median(1).unwrap_or(f64::NAN));
            }
        }
    }
    let columns: Vec<&Column> = caches.iter().chain([&lru, &optimum]).collect();
    let bar = |column: &&Column| {
        let value = mean(&column.one_thread);
        Bar {
            label: column.name,
            value: value.max(0.0),
            text: percent(value),
            ours: column.ours,
        }
    };
    let chart = Chart {
        title: "Hit ratio on recorded traces".to_owned(),
        subtitle: "Longer is better. Belady's optimum knows the future, so no cache can reach it."
            .to_owned(),
        panels: vec![Panel {
            title: format!(
                "Mean of {} traces at {} capacities each",
                labels.len() / SIZES.len(),
                SIZES.len()
            ),
            bars: columns.iter().map(bar).collect(),
        }],
    };
    report.block(
        "traces",
        &(report.chart("hit-ratio", &chart)? + &table(&labels, &columns, &lru)),
    )
}

fn table(labels: &[String], columns: &[&Column], lru: &Column) -> String {
    let cell = |x: f64| {
        if x.is_nan() {
            "failed".to_owned()
        } else {
            format!("{x:.2}")
        }
    };
    let mut table = Table::new(
        ["Trace, capacity"]
            .into_iter()
            .chain(columns.iter().map(|c| c.name)),
    );
    for (row, label) in labels.iter().enumerate() {
        table.labelled_row(label, columns.iter().map(|c| cell(c.one_thread[row])));
    }
    table.labelled_row(
        "**Mean**",
        columns.iter().map(|c| cell(mean(&c.one_thread))),
    );
    let on_two = |c: &&Column| {
        if c.two_threads.is_empty() {
            String::new()
        } else {
            cell(mean(&c.two_threads))
        }
    };
    table.labelled_row("**Mean on 2 threads**", columns.iter().map(on_two));
    let worst = |c: &&Column| format!("{:+.2}", least_lead(&c.one_thread, &lru.one_thread));
    table.labelled_row("**Worst row against LRU**", columns.iter().map(worst));
    table.finish()
}
