//! A made-up trace with the shape of a resolver's queries.

use std::collections::HashMap;

use crate::trace::Trace;

const NAMES: f64 = 200_000.0;
/// How far back a retry reaches.
const RECENT: usize = 64;

/// Of every 100 queries, 80 are for names whose popularity follows Zipf's law, a third of those for
/// the name's second record type. 10 repeat a recent query, and 10 are for names never seen again.
pub(super) fn dns_like(length: u32, seed: u64) -> Trace {
    let mut random = SplitMix(seed);
    let mut requests: Vec<u32> = Vec::with_capacity(length as usize);
    let mut popular = HashMap::new();
    let mut distinct = 0;
    let mut new_key = || {
        distinct += 1;
        distinct - 1
    };
    for _ in 0..length {
        let kind = random.fraction();
        let key = if kind < 0.8 {
            let rank = NAMES.powf(random.fraction()) as u32;
            let second_type = random.fraction() < 1.0 / 3.0;
            *popular
                .entry((rank, second_type))
                .or_insert_with(&mut new_key)
        } else if kind < 0.9 && !requests.is_empty() {
            let back = random.fraction() * requests.len().min(RECENT) as f64;
            requests[requests.len() - 1 - back as usize]
        } else {
            new_key()
        };
        requests.push(key);
    }
    Trace {
        requests,
        distinct: distinct as usize,
        ..Trace::default()
    }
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
}
