//! Counting what each authority holds.

use crate::support::*;
use rainbarrel::{Cache, EntryOptions, ManualClock, Op, OverCeiling, Quota, RemovalCause, Usage};

fn held(usage: Usage) -> (u64, u64, u64) {
    (usage.entries, usage.weight, usage.pinned_weight)
}

#[test]
fn usage_follows_every_kind_of_write_and_removal() {
    let clock = ManualClock::new();
    let cache = tenants(100).clock(clock.clone()).build();
    let steps: [(&dyn Fn(), _); 12] = [
        (&|| _ = fill(&cache, 'a', 0..7), (7, 7, 0)),
        (&|| _ = cache.insert(('a', 0), 10), (7, 16, 0)),
        (
            &|| _ = cache.compute(('a', 0), |_| Op::Amend(pinned())),
            (7, 16, 10),
        ),
        (
            &|| _ = cache.insert_with_ttl(('a', 0), 2, secs(1)),
            (7, 8, 0),
        ),
        (&|| clock.advance(secs(1)), (7, 8, 0)),
        (&|| cache.run_pending_tasks(), (6, 6, 0)),
        (&|| _ = cache.remove(&('a', 1)), (5, 5, 0)),
        (&|| _ = cache.insert(('a', 2), 101), (4, 4, 0)),
        (&|| cache.retain(|key, _| key.1 != 3), (3, 3, 0)),
        (&|| _ = cache.get_with(('a', 9), || 1), (4, 4, 0)),
        (&|| _ = cache.insert(('b', 0), 99), (1, 1, 0)),
        (&|| cache.invalidate_all(), (0, 0, 0)),
    ];
    for (index, (step, expected)) in steps.into_iter().enumerate() {
        step();
        assert_eq!(held(cache.usage(&'a')), expected, "step {index}");
    }
    assert_eq!(cache.authority_count(), 0);
}

#[test]
fn an_overwrite_can_move_a_key_to_another_authority() {
    let cache = Cache::builder()
        .authority(|_, owner: &&str| owner.to_string())
        .quota("full".into(), Quota::new().ceiling(0, OverCeiling::Refuse))
        .build();
    cache.insert(1, "old");
    cache.insert(1, "new");
    let heaviest = cache.heaviest(9);
    assert_eq!((heaviest.len(), &*heaviest[0].0), (1, "new"));
    assert!(!cache.insert(1, "full").is_stored());
    assert_eq!((cache.entry_count(), cache.authority_count()), (0, 0));
}

#[test]
fn heaviest_ranks_by_weight() {
    let cache = tenants(1_000).quota('!', Quota::new().floor(1)).build();
    for (tenant, weight) in ('a'..='z').zip(1..) {
        cache.insert((tenant, 0), weight);
    }
    fill(&cache, 'a', 1..10);
    let names = |count| {
        cache
            .heaviest(count)
            .into_iter()
            .map(|(name, _)| name)
            .collect::<String>()
    };
    assert_eq!((&*names(0), &*names(3)), ("", "zyx"));
    assert_eq!((names(usize::MAX).len(), cache.authority_count()), (26, 26));
}

#[test]
fn purge_takes_all_of_one_authority_and_nothing_else() {
    let own = Quota::new().ceiling(2_000, OverCeiling::EvictOwn);
    for quota in [Quota::new(), own] {
        let left = Log::new();
        let cache = tenants(10_000)
            .default_quota(quota)
            .eviction_listener(left.listener())
            .build();
        fill(&cache, 'a', 0..1_000);
        fill(&cache, 'b', 0..1_000);
        cache.insert_with(('a', 1_000), 1, pinned());
        cache.insert(('a', 1_001), 0);
        assert_eq!(
            (cache.purge(&'a'), cache.purge(&'a'), cache.purge(&'c')),
            (1_002, 0, 0)
        );
        assert_eq!(
            (cache.usage(&'a'), cache.entry_count()),
            (Usage::default(), 1_000)
        );
        let left = left.take();
        assert!(
            left.iter()
                .all(|&(key, cause)| (key.0, cause) == ('a', RemovalCause::Explicit))
        );
        assert_eq!(left.len(), 1_002);
    }
}

#[test]
fn usage_is_exact_after_contention_under_changing_quotas() {
    let clock = ManualClock::new();
    let cache = tenants(200).clock(clock.clone()).build();
    let quotas = [
        Quota::new().floor(20).pin_budget(10),
        Quota::new().ceiling(40, OverCeiling::EvictOwn),
        Quota::new().ceiling(40, OverCeiling::Refuse),
    ];
    on_threads(4, |thread| {
        let mut random = fastrand::Rng::with_seed(thread);
        for _ in 0..4_000 {
            let key = (random.char('a'..='f'), random.u64(..30));
            let options = EntryOptions::new()
                .pinned(random.u8(..10) == 0)
                .ttl(secs(random.u64(1..9)));
            match random.u8(..100) {
                0 => clock.advance(secs(1)),
                1 => _ = cache.purge(&key.0),
                2 => cache.set_quota(key.0, quotas[random.usize(..3)]).unwrap(),
                3..20 => _ = cache.remove(&key),
                _ => _ = cache.insert_with(key, random.u32(..6), options),
            }
        }
    });
    cache.run_pending_tasks();
    let view = cache.view();
    for tenant in 'a'..='f' {
        let entries = view.iter().filter(|entry| entry.key().0 == tenant);
        let counted = entries.fold((0, 0, 0), |(count, total, pins), entry| {
            let weight = u64::from(entry.weight());
            (
                count + 1,
                total + weight,
                pins + weight * u64::from(entry.is_pinned()),
            )
        });
        assert_eq!(held(cache.usage(&tenant)), counted);
    }
    assert!(cache.weighted_size() <= 200);
}
