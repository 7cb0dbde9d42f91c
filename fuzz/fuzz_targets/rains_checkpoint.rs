//! The RAINS checkpoint: no input makes it panic, a refused one changes nothing, and what an
//! accepted one restored is saved and restored again unchanged.

#![no_main]

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/rains/sections.rs"]
mod sections;

use libfuzzer_sys::fuzz_target;
use rainbarrel::ManualClock;
use rainbarrel::rains::{Caches, Config, Environment};
use sections::Server;
use sha2::{Digest, Sha256};

const FIXTURE: &[u8] = include_bytes!("../../tests/rains/checkpoint-v1.bin");
/// The magic and the version, which the body's length follows.
const PREFIX_LEN: usize = 12;

fn empty_caches() -> Caches<Server> {
    Caches::new(
        &Config::default(),
        &Environment::new().clock(ManualClock::new()),
    )
    .unwrap()
}

fn lengths(caches: &Caches<Server>) -> [u64; 5] {
    [
        caches.zone_keys.len(),
        caches.extra_keys.len(),
        caches.infra_keys.len(),
        caches.assertions.len(),
        caches.negatives.len(),
    ]
}

/// No fuzzer guesses a checksum, so the records are reached through one that holds.
fn sealed(body: &[u8]) -> Vec<u8> {
    let mut file = [
        &FIXTURE[..PREFIX_LEN],
        &(body.len() as u64).to_be_bytes(),
        body,
    ]
    .concat();
    file.extend(Sha256::digest(&file));
    file
}

fuzz_target!(|input: &[u8]| {
    // Read as (position, byte) patches to a good body, even a short input gets deep.
    let mut patched = FIXTURE[PREFIX_LEN + 8..FIXTURE.len() - 32].to_vec();
    for &[high, low, byte] in input.as_chunks().0 {
        let at = usize::from(u16::from_be_bytes([high, low])) % patched.len();
        patched[at] = byte;
    }
    let mut caches = empty_caches();
    for file in [input.to_vec(), sealed(input), sealed(&patched)] {
        if caches.restore_checkpoint_bytes(&file).is_err() {
            assert_eq!(lengths(&caches), [0; 5]);
            continue;
        }
        let (saved, again) = (caches.checkpoint_bytes(), empty_caches());
        let restored = again.restore_checkpoint_bytes(&saved).unwrap();
        assert_eq!(restored.stored, lengths(&caches).iter().sum());
        assert_eq!(lengths(&again), lengths(&caches));
        assert_eq!(again.checkpoint_bytes().len(), saved.len());
        caches = empty_caches();
    }
});
