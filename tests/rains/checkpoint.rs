//! The checkpoint file.

use std::fs;
use std::sync::Arc;

use rainbarrel::rains::*;
use sha2::{Digest, Sha256};

use crate::rig::*;
use crate::sections::*;

/// What `filled` saved in format 1. It must open for good, so never write it again.
const VERSION_1: &[u8] = include_bytes!("checkpoint-v1.bin");

fn filled() -> Rig {
    let rig = rig(|_| {});
    let proof = Arc::new(delegation("ch."));
    rig.add_key(".", 1, ALWAYS, Pinned).unwrap();
    rig.zone_keys
        .insert(
            key(KeyPhase(0), 2, window(50, 200)),
            proof.clone(),
            Evictable,
        )
        .unwrap();
    rig.zone_keys
        .insert(
            key(KeyPhase(0), 3, window(200, 900)),
            proof.clone(),
            Evictable,
        )
        .unwrap();
    rig.extra_keys
        .insert(key(KeySpace(7), 4, ALWAYS), proof.clone(), Evictable)
        .unwrap();
    rig.infra_keys
        .insert(key(KeyPhase(7), 5, ALWAYS), proof.clone(), Pinned)
        .unwrap();
    rig.assertions
        .insert(proof, UnixTime(800), Evictable)
        .unwrap();
    let own = Record {
        context: local(),
        ..record("zürich", "ch.", 6)
    };
    rig.assertions
        .insert(own.into(), UnixTime(200), Pinned)
        .unwrap();
    rig.negatives
        .insert(shard("ch.", "", "m", 7).into(), UnixTime(300), Evictable)
        .unwrap();
    rig
}

fn contents(rig: &Rig) -> Vec<String> {
    fn lines<T: std::fmt::Debug>(cache: &str, items: Vec<T>) -> Vec<String> {
        sorted(items.iter().map(|item| format!("{cache} {item:?}")))
    }
    [
        lines("zone key", rig.zone_keys.snapshot()),
        lines("extra key", rig.extra_keys.snapshot()),
        lines("infra key", rig.infra_keys.snapshot()),
        lines("assertion", rig.assertions.snapshot()),
        lines("negative", rig.negatives.snapshot()),
    ]
    .concat()
}

/// Gives a changed file a checksum that holds.
fn resealed(mut file: Vec<u8>) -> Vec<u8> {
    file.truncate(file.len() - 32);
    file.extend(Sha256::digest(&file));
    file
}

#[test]
fn a_saved_file_restores_validity_expiry_pins_and_sharing() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("caches");
    let (before, after) = (filled(), rig(|_| {}));
    after.save_checkpoint(&path).unwrap();
    before.save_checkpoint(&path).unwrap();
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);

    assert_eq!(after.at(150).restore_checkpoint(&path).unwrap().stored, 8);
    assert_eq!(contents(&after), contents(&before));
    let cached = after
        .assertions
        .get(&Lookup::new(name("ch."), TypeSet::ANY, Context::GLOBAL));
    assert!(Arc::ptr_eq(
        &after.zone_keys.get(&slot("ch.", 0))[0].assertion,
        &cached[0].section
    ));
}

#[test]
fn format_1_opens_and_expired_items_are_skipped() {
    for (now, stored, expired) in [(100, 8, 0), (200, 6, 2)] {
        let rig = rig(|_| {});
        let restored = rig.at(now).restore_checkpoint_bytes(VERSION_1).unwrap();
        assert_eq!(
            (restored.stored, restored.expired, restored.refused),
            (stored, expired, 0)
        );
        assert_eq!(contents(&rig), contents(filled().at(now)));
    }
}

#[test]
fn a_smaller_cache_keeps_the_pinned_items() {
    let rig = rig(|config| config.zone_keys = 1);
    rig.restore_checkpoint_bytes(VERSION_1).unwrap();
    assert_eq!((rig.keys_of("."), rig.zone_keys.len()), (vec![1], 1));
}

#[test]
fn a_bad_file_is_refused_by_name_and_cause() {
    let directory = tempfile::tempdir().unwrap();
    let (path, rig) = (directory.path().join("caches"), rig(|_| {}));
    assert!(rig.restore_checkpoint(&path).unwrap_err().is_not_found());
    let changed = |at: usize, byte| {
        let mut file = VERSION_1.to_vec();
        file[at] = byte;
        file
    };
    let last_pin = VERSION_1.len() - 33;
    for (file, cause) in [
        (Vec::new(), "it is cut off"),
        (
            b"zone_keys = 1000\n".to_vec(),
            "it is not a RAINS checkpoint",
        ),
        (
            changed(11, 2),
            "it has format version 2, which this release cannot read",
        ),
        (changed(12, 0xff), "it is cut off"),
        ([VERSION_1, b"\n"].concat(), "it has extra bytes at the end"),
        (
            changed(last_pin, 1),
            "it is damaged: the checksum does not match",
        ),
        (
            resealed(changed(last_pin, 2)),
            "it is malformed: a pin is neither 0 nor 1",
        ),
        (
            resealed(changed(28, 0xff)),
            "it is malformed: a record runs past the end",
        ),
        (
            resealed(changed(36, b' ')),
            "a section cannot be decoded: not seven fields",
        ),
    ] {
        fs::write(&path, file).unwrap();
        let error = rig.restore_checkpoint(&path).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("checkpoint {}: {cause}", path.display())
        );
    }
    let error = rig.restore_checkpoint(&directory).unwrap_err();
    assert!(matches!(error.problem(), CheckpointProblem::NotACheckpoint));
    rig.assert_nothing_is_retained();
}

#[test]
fn every_cut_and_every_changed_byte_is_noticed() {
    let (untouched, scratch) = (rig(|_| {}), rig(|_| {}));
    for at in 0..VERSION_1.len() {
        let mut file = VERSION_1.to_vec();
        file[at] ^= 0x81;
        assert!(
            untouched
                .restore_checkpoint_bytes(&VERSION_1[..at])
                .is_err()
        );
        assert!(untouched.restore_checkpoint_bytes(&file).is_err());
        // Behind a checksum that holds, a change may be legal, but must not panic.
        let _ = scratch.restore_checkpoint_bytes(&resealed(file));
    }
    untouched.assert_nothing_is_retained();
}

#[test]
fn a_failed_save_names_the_file_and_leaves_nothing_behind() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("taken");
    fs::create_dir(&path).unwrap();
    assert_eq!(filled().save_checkpoint(&path).unwrap_err().path(), path);
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn a_reader_never_sees_half_a_save() {
    let directory = tempfile::tempdir().unwrap();
    let (path, saved, restored) = (directory.path().join("caches"), filled(), rig(|_| {}));
    saved.save_checkpoint(&path).unwrap();
    std::thread::scope(|scope| {
        let saver = scope.spawn(|| (0..20).for_each(|_| saved.save_checkpoint(&path).unwrap()));
        while !saver.is_finished() {
            assert_eq!(restored.restore_checkpoint(&path).unwrap().stored, 8);
        }
    });
}
