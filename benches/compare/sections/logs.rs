//! Hit ratios on recorded logs whose entries have sizes, in caches that are limited by bytes.

use std::collections::HashMap;
use std::path::Path;

use super::shapes::Policies;
use super::traces::read_unpacked;
use crate::contenders::any::Setup;
use crate::options::Options;
use crate::report::{Report, count};
use crate::shapes::share;

/// The default capacities, in percent of the bytes of a log's distinct keys.
const SIZES: [u64; 3] = [1, 5, 20];
const HEADER: [&str; 3] = ["time", "key", "bytes"];

struct Log {
    /// Keys, numbered from 0 in order of first appearance.
    requests: Vec<usize>,
    /// Each key's size, which is that of its first request.
    sizes: Vec<u32>,
}

impl Log {
    fn read(path: &Path) -> Result<Log, String> {
        let bytes = read_unpacked(path).map_err(|error| error.to_string())?;
        let text = std::str::from_utf8(&bytes).map_err(|_| "it is not UTF-8")?;
        let text = text.replace("\r\n", "\n");
        let lines = text.split(['\r', '\n']).zip(1..);
        let mut lines = lines.filter(|(line, _)| !line.trim().is_empty());
        fn fields(line: &str) -> Vec<&str> {
            let unquoted = line.split(',').map(|field| field.trim().trim_matches('"'));
            unquoted.collect()
        }
        if lines.next().is_none_or(|(line, _)| fields(line) != HEADER) {
            return Err(format!("the first line must be `{}`", HEADER.join(",")));
        }
        let (mut ids, mut requests, mut sizes) = (HashMap::new(), Vec::new(), Vec::new());
        for (line, number) in lines {
            let [_, key, size] = fields(line)[..] else {
                return Err(format!("line {number} does not have three fields"));
            };
            let size = size.parse();
            let size: u32 = size.map_err(|error| format!("line {number}: bytes: {error}"))?;
            requests.push(*ids.entry(key).or_insert_with(|| {
                // A weight of 0 would put the entry outside the limit.
                sizes.push(size.max(1));
                sizes.len() - 1
            }));
        }
        if requests.is_empty() {
            return Err("no requests".to_owned());
        }
        Ok(Log { requests, sizes })
    }
}

pub(super) fn run(options: &Options, report: &Report) -> Result<(), String> {
    if options.logs.is_empty() {
        eprintln!("logs needs --log FILE, and is left out");
        return Ok(());
    }
    let mut policies = Policies::new(options, "Log, bytes");
    for (path, capacities) in &options.logs {
        let log = Log::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = name.split('.').next().unwrap_or_default();
        let total: u64 = log.sizes.iter().map(|&size| u64::from(size)).sum();
        let capacities = match capacities.is_empty() {
            true => SIZES.map(|percent| (total * percent / 100).max(1)).to_vec(),
            false => capacities.clone(),
        };
        let mut means = Vec::new();
        for &capacity in &capacities {
            let entries = capacity as f64 / total as f64 * log.sizes.len() as f64;
            let setup = Setup::by_weight(capacity, (entries as usize).clamp(1, log.sizes.len()));
            let figures = policies.measure(setup, &|cache| {
                let request = |&key: &usize| cache.request(key as u64, log.sizes[key]);
                share(log.requests.iter().map(request), 0)
            });
            policies.row(&format!("`{name}`, {}", count(capacity as f64)), &figures);
            means.resize(figures.len(), 0.0);
            for (mean, figure) in means.iter_mut().zip(figures) {
                *mean += figure / capacities.len() as f64;
            }
        }
        policies.row(&format!("**`{name}`, mean**"), &means);
    }
    report.block("logs", &policies.finish())
}
