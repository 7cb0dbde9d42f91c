//! Saving a cache and loading it again.

use crate::support::*;
use rainbarrel::authority::IpPrefix;
use rainbarrel::snapshot::SnapshotProblem;
use rainbarrel::{Cache, CacheBuilder, EntryOptions, ManualClock, OverCeiling, Quota, QuotaCache};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

const FIXTURE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/engine/fixtures/snapshot-v1.bin"
);
const HOUR: u64 = 3_600;
const CENTURY: u64 = 100 * 365 * 24 * HOUR;

fn scratch() -> (tempfile::TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("cache.snapshot");
    (directory, path)
}

fn clocked(builder: CacheBuilder<u32, u32>) -> (Cache<u32, u32>, ManualClock) {
    let clock = ManualClock::new();
    (builder.clock(clock.clone()).build(), clock)
}

fn client(last: u8) -> IpPrefix {
    IpPrefix::of([192, 0, 2, last])
}

fn pages() -> QuotaCache<String, Vec<u8>, IpPrefix> {
    let builder = Cache::builder().weigher(|_, body: &Vec<u8>| body.len() as u32);
    builder.authority(|_, _| client(0)).build()
}

/// What the fixture was saved from. Its time is set to the start of 2024, which is past on any machine.
fn sample() -> QuotaCache<String, Vec<u8>, IpPrefix> {
    let (cache, options) = (pages(), EntryOptions::new());
    cache.insert("plain".into(), vec![1, 2, 3]);
    cache.insert_with("pinned".into(), vec![4], pinned().weight(50));
    cache
        .entry("named".into())
        .authority(client(7))
        .insert(vec![5, 6]);
    cache.insert_with("lasting".into(), vec![7], options.ttl(secs(CENTURY)));
    cache.insert_with(
        "stale".into(),
        vec![8],
        options.ttl(secs(1)).serve_stale(secs(CENTURY)),
    );
    cache.insert_with("brief".into(), vec![9], options.ttl(secs(1)));
    cache
}

#[test]
fn a_file_of_version_1_opens_with_all_that_it_records() {
    let cache = pages();
    let restored = cache.load_snapshot(FIXTURE).unwrap();
    assert_eq!(
        (restored.stored, restored.expired, restored.skipped),
        (5, 1, 0)
    );
    assert_eq!(
        sorted(cache.iter().map(|(key, _)| key)),
        ["lasting", "named", "pinned", "plain"]
    );
    assert_eq!(cache.get_and_ttl("plain"), Some((vec![1, 2, 3], None)));
    let left = cache.get_and_ttl("lasting").unwrap().1.unwrap();
    assert!((secs(CENTURY / 2)..secs(CENTURY)).contains(&left));
    assert!(cache.get_or_stale("stale").unwrap().is_stale);
    assert_eq!(
        (
            cache.usage(&client(0)).pinned_weight,
            cache.usage(&client(7)).weight
        ),
        (50, 2)
    );
}

#[test]
fn pins_weights_and_named_authorities_come_back() {
    let ((_directory, path), saved, cache) = (scratch(), sample(), pages());
    saved.retain_keys(|key| key != "brief");
    assert_eq!(saved.save_snapshot(&path).unwrap(), 5);
    assert_eq!(cache.load_snapshot(&path).unwrap().stored, 5);
    assert_eq!(cache.heaviest(9), saved.heaviest(9));
}

#[test]
fn lifetimes_go_on_where_they_were_less_the_time_spent_down() {
    let builder = || {
        Cache::builder()
            .time_to_idle(secs(10 * HOUR))
            .serve_stale(secs(5 * HOUR))
    };
    let ((_directory, path), (saved, clock)) = (scratch(), clocked(builder()));
    for (key, ttl) in [(0, 100 * HOUR), (1, 6 * HOUR), (2, HOUR)] {
        saved.insert_with_ttl(key, key, secs(ttl));
    }
    saved.insert_with_ttl(3, 3, secs(7 * HOUR) + Duration::from_millis(20));
    clock.advance(secs(7 * HOUR));
    let started = Instant::now();
    assert_eq!(saved.save_snapshot(&path).unwrap(), 3);
    std::thread::sleep(Duration::from_millis(30));
    let (cache, clock) = clocked(builder());
    assert_eq!(cache.load_snapshot(&path).unwrap().stored, 3);

    let down = Duration::from_millis(29)..started.elapsed() + secs(1);
    let view = cache.view();
    let entry = view.peek_entry(&0).unwrap();
    assert!(down.contains(&(secs(3 * HOUR) - entry.deadline().unwrap().as_duration())));
    assert!(down.contains(&(secs(93 * HOUR) - entry.hard_deadline().unwrap().as_duration())));
    let is_stale = |key| cache.get_or_stale(&key).map(|served| served.is_stale);
    clock.advance(secs(2 * HOUR));
    assert_eq!(
        [0, 1, 2, 3].map(is_stale),
        [Some(false), Some(true), None, Some(true)]
    );
    clock.advance(secs(2 * HOUR));
    assert_eq!([0, 1, 3].map(is_stale), [Some(false), None, Some(true)]);
}

#[test]
fn a_smaller_cache_keeps_the_pinned_and_the_hottest_and_knows_them_as_hot() {
    for policy in POLICIES {
        // Stamps of recency are coarse by lot, so the hashes are fixed.
        let hasher = std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::new;
        let build = |capacity| {
            Cache::builder()
                .max_capacity(capacity)
                .eviction_policy(policy)
                .build_with_hasher(hasher())
        };
        let ((_directory, path), saved, cache) = (scratch(), build(2_000), build(400));
        saved.insert_with(5_000, 0, pinned());
        (0..1_999_u32).for_each(|key| _ = saved.insert(key, 0_u8));
        let hot = || (0..1_999).step_by(20);
        hot().cycle().take(300).for_each(|key| _ = saved.get(&key));
        saved.save_snapshot(&path).unwrap();
        let restored = cache.load_snapshot(&path).unwrap();
        assert_eq!(
            (restored.stored, restored.skipped, cache.stats().evicted),
            (400, 1_600, 0)
        );
        assert!(
            hot().chain([5_000]).all(|key| cache.contains_key(&key)),
            "{policy:?}"
        );
        (10_000..10_150).for_each(|key| _ = cache.insert(key, 0));
        assert!(
            hot().filter(|key| cache.contains_key(key)).count() >= 98,
            "{policy:?}"
        );
    }
}

#[test]
fn an_authority_with_a_smaller_quota_keeps_its_hottest() {
    let ((_directory, path), saved) = (scratch(), tenants(1_000).build());
    fill(&saved, 'a', 0..100);
    (0..5).for_each(|number| _ = saved.get(&('a', number)));
    saved.save_snapshot(&path).unwrap();
    for over_ceiling in [OverCeiling::EvictOwn, OverCeiling::Refuse] {
        let cache = tenants(1_000)
            .default_quota(Quota::new().ceiling(5, over_ceiling))
            .build();
        assert_eq!(cache.load_snapshot(&path).unwrap().skipped, 95);
        assert_eq!(sorted(cache.iter().map(|(key, _)| key.1)), [0, 1, 2, 3, 4]);
    }
}

#[test]
fn a_value_that_is_already_there_stays() {
    let cache = pages();
    cache.insert("plain".into(), vec![0]);
    assert_eq!(cache.load_snapshot(FIXTURE).unwrap().skipped, 1);
    assert_eq!(cache.get("plain"), Some(vec![0]));
}

#[test]
fn a_cache_in_use_saves_each_lasting_key_once() {
    let ((_directory, path), saved, is_done) =
        (scratch(), Cache::new(100_000), AtomicBool::new(false));
    (0..10_000_u32).for_each(|key| _ = saved.insert(key, key));
    let count = std::thread::scope(|scope| {
        scope.spawn(|| {
            for key in (0..10_000).cycle().take_while(|_| !is_done.load(SeqCst)) {
                saved.insert(key, key);
                saved.get(&(key / 2));
            }
        });
        let count = saved.save_snapshot(&path);
        is_done.store(true, SeqCst);
        count.unwrap()
    });
    let cache = Cache::<u32, u32>::new(100_000);
    assert_eq!(
        (count, cache.load_snapshot(&path).unwrap().stored),
        (10_000, 10_000)
    );
    assert!(cache.iter().all(|(key, value)| key == value));
}

#[test]
fn a_save_is_streamed_and_one_that_fails_leaves_the_earlier_file() {
    /// Fails once a megabyte has reached the directory.
    struct Watching(PathBuf);
    impl serde::Serialize for Watching {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let files = self.0.read_dir().unwrap();
            match files
                .map(|file| file.unwrap().metadata().unwrap().len())
                .sum::<u64>()
            {
                ..1_000_000 => serializer.serialize_bytes(&[0; 10_000]),
                _ => Err(serde::ser::Error::custom("enough")),
            }
        }
    }
    let ((directory, path), cache) = (scratch(), Cache::new(1_000));
    std::fs::write(&path, "earlier").unwrap();
    (0..120).for_each(|key| _ = cache.insert(key, Watching(directory.path().into())));
    assert!(
        cache
            .save_snapshot(&path)
            .unwrap_err()
            .to_string()
            .ends_with("serialized: enough")
    );
    assert_eq!(std::fs::read(&path).unwrap(), b"earlier");
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}

#[track_caller]
fn refusal(path: &Path) -> SnapshotProblem {
    let cache = pages();
    let error = cache.load_snapshot(path).unwrap_err();
    assert!(error.to_string().contains(path.to_str().unwrap()));
    assert_eq!(cache.entry_count(), 0);
    error.problem
}

#[test]
fn any_damage_is_refused_by_the_files_name_and_loads_nothing() {
    let ((directory, path), whole) = (scratch(), std::fs::read(FIXTURE).unwrap());
    let problem = |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        refusal(&path)
    };
    for index in 0..whole.len() {
        assert!(matches!(
            problem(&whole[..index]),
            SnapshotProblem::Truncated
        ));
        let mut flipped = whole.clone();
        flipped[index] ^= 1 << (index % 8);
        match (index, problem(&flipped)) {
            (..20, SnapshotProblem::NotASnapshot)
            | (20..22, SnapshotProblem::UnknownVersion(_)) => {}
            (22.., SnapshotProblem::Damaged(_) | SnapshotProblem::Truncated) => {}
            other => panic!("{other:?}"),
        }
    }
    assert!(matches!(
        problem(&[&whole[..], b"\n"].concat()),
        SnapshotProblem::Damaged(_)
    ));
    // Its header, first block and last block, each of them whole.
    let hollow = [&whole[..39], &whole[whole.len() - 17..]].concat();
    assert!(matches!(problem(&hollow), SnapshotProblem::Damaged(39)));
    assert!(matches!(
        refusal(directory.path()),
        SnapshotProblem::NotASnapshot
    ));
    assert!(
        pages()
            .load_snapshot(directory.path().join("none"))
            .unwrap_err()
            .is_not_found()
    );
}

#[test]
fn a_file_with_one_value_of_another_type_loads_nothing() {
    let ((_directory, path), saved, cache) =
        (scratch(), Cache::new(100), Cache::<u8, u8>::new(100));
    saved.insert_with(0_u8, 1_u32, pinned());
    saved.insert(1, 1_000);
    saved.save_snapshot(&path).unwrap();
    let problem = cache.load_snapshot(&path).unwrap_err().problem;
    assert!(matches!(problem, SnapshotProblem::Deserialize(_)) && cache.entry_count() == 0);
}
