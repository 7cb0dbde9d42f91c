//! Made-up traces with the shape of a resolver's queries.

use std::io::Write;

use clap::ValueEnum;

use crate::trace::{Error, MICROS_PER_SECOND, Reader, Request, Time, Ttl};

const NAMES: f64 = 200_000.0;
/// How far back a retry reaches.
const RECENT: usize = 64;

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub(super) enum Workload {
    /// Popular names, retries, and names that are asked for once; keys only
    #[default]
    Dns,
    /// An hour with times, sizes and TTLs, in which one zone floods the cache
    Flood,
}

impl Workload {
    pub(super) fn title(self) -> &'static str {
        match self {
            Workload::Dns => "DNS-like workload",
            Workload::Flood => "DNS-like workload with a flood",
        }
    }

    pub(super) fn generate(self, length: u32, seed: u64, reader: &mut Reader) -> Result<(), Error> {
        match self {
            Workload::Dns => dns_like(length.into(), SplitMix(seed), reader),
            Workload::Flood => flood(length.into(), SplitMix(seed), reader),
        }
    }
}

/// Of every 100 queries, 80 are for names whose popularity follows Zipf's law, a third of those for
/// the name's second record type. 10 repeat a recent query, and 10 are for names never seen again.
fn dns_like(length: u64, mut random: SplitMix, reader: &mut Reader) -> Result<(), Error> {
    let mut rows = reader.rows(&["key"])?;
    let (mut recent, mut key) = ([0; RECENT], Vec::new());
    for index in 0..length as usize {
        let kind = random.fraction();
        let number = if kind < 0.8 {
            2 * random.zipf(NAMES) + u64::from(random.fraction() < 1.0 / 3.0)
        } else if kind < 0.9 && index > 0 {
            let back = random.fraction() * index.min(RECENT) as f64;
            recent[(index - 1 - back as usize) % RECENT]
        } else {
            2 * NAMES as u64 + 2 + index as u64
        };
        recent[index % RECENT] = number;
        key.clear();
        write!(key, "{number}")?;
        rows.push(&[&key[..]][..], Request::read(&key), index as u64 + 1)?;
    }
    Ok(())
}

/// An hour of queries for names whose popularity follows Zipf's law, in zones of unequal size.
/// From minute 20 to minute 40, a third are for made-up names in one zone, which have large answers.
/// Each of those is asked for three times, so that it does not look like a key that is used once.
fn flood(length: u64, mut random: SplitMix, reader: &mut Reader) -> Result<(), Error> {
    const HOUR: u64 = 3_600 * MICROS_PER_SECOND;
    let mut rows = reader.rows(&["name"])?;
    let (mut flood_queries, mut name) = (0u64, Vec::new());
    for index in 0..length {
        let is_flooding = (length / 3..2 * length / 3).contains(&index);
        name.clear();
        let (size, ttl) = if is_flooding && random.fraction() < 1.0 / 3.0 {
            write!(name, "x{}.flood.example", flood_queries / 3)?;
            flood_queries += 1;
            (1_200, 3_600)
        } else {
            let rank = random.zipf(NAMES);
            // Seeded by the rank, so that a name keeps its zone, size and TTL.
            let mut traits = SplitMix(rank);
            let zone = 10 + traits.zipf(2_000.0) + (traits.fraction() * 20.0) as u64;
            write!(name, "host{rank}.zone{zone}.example")?;
            let ttl = [60, 300, 3_600, 3_600][(traits.fraction() * 4.0) as usize];
            (60 + traits.zipf(800.0), ttl)
        };
        let request = Request {
            time: Some(Time::Micros((index * HOUR / length) as i64)),
            size: Some(size),
            ttl: Ttl::from_seconds(ttl),
            ..Request::read(&name)
        };
        rows.push(&[&name[..]][..], request, index + 1)?;
    }
    Ok(())
}

/// SplitMix64. A seed must keep giving the same workload, which no library's generator promises.
struct SplitMix(u64);

impl SplitMix {
    /// From 0 up to, and not including, 1.
    fn fraction(&mut self) -> f64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mut bits = self.0;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        ((bits ^ (bits >> 31)) >> 11) as f64 / (1u64 << 53) as f64
    }

    /// A rank from 1 to under `ranks`, whose chance falls as one over the rank.
    fn zipf(&mut self, ranks: f64) -> u64 {
        ranks.powf(self.fraction()) as u64
    }
}
