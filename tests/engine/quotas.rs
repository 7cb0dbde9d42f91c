//! Ceilings, floors and pin budgets.

use crate::support::*;
use rainbarrel::OverCeiling::{EvictOwn, Refuse, Report};
use rainbarrel::{Cache, EvictionPolicy, ManualClock, Op, Outcome, Quota, Refusal, RemovalCause};

fn weights<const N: usize>(cache: &Tenants, tenants: [char; N]) -> [u64; N] {
    tenants.map(|tenant| cache.usage(&tenant).weight)
}

#[test]
fn past_its_ceiling_an_authority_is_reported_refused_or_evicts_its_own() {
    for (mode, stored, held) in [(Report, 50, 50), (Refuse, 10, 10), (EvictOwn, 50, 10)] {
        let left = Log::new();
        let cache = tenants(100)
            .default_quota(Quota::new().ceiling(10, mode))
            .quota('v', Quota::new())
            .eviction_listener(left.listener())
            .build();
        assert_eq!(
            (fill(&cache, 'v', 0..50), fill(&cache, 'a', 0..50)),
            (50, stored)
        );
        assert_eq!(weights(&cache, ['v', 'a']), [50, held]);
        let oldest_first = (0..stored as u64 - held).map(|n| (('a', n), RemovalCause::Quota));
        assert_eq!(left.take(), oldest_first.collect::<Vec<_>>());
        assert_eq!(cache.stats().evicted_by_quota, stored as u64 - held);
    }
}

#[test]
fn at_its_ceiling_an_authority_can_still_overwrite() {
    for mode in [Refuse, EvictOwn] {
        let cache = tenants(100)
            .default_quota(Quota::new().ceiling(10, mode))
            .build();
        fill(&cache, 'a', 0..10);
        assert!((0..10).all(|number| cache.insert(('a', number), 1) == Outcome::Replaced));
        assert_eq!(cache.entry_count(), 10);
        // More than the whole ceiling: refused, and only the older value goes.
        assert_eq!(
            cache.insert(('a', 0), 11).refusal(),
            Some(Refusal::OverCeiling)
        );
        assert_eq!((cache.get(&('a', 0)), cache.entry_count()), (None, 9));
    }
}

#[test]
fn ceilings_of_zero_and_one() {
    for mode in [Refuse, EvictOwn] {
        let cache = tenants(100)
            .quota('0', Quota::new().ceiling(0, mode))
            .quota('1', Quota::new().ceiling(1, mode))
            .build();
        assert_eq!(fill(&cache, '0', 0..100), 0);
        assert_eq!(
            fill(&cache, '1', 0..100),
            if mode == Refuse { 1 } else { 100 }
        );
        assert_eq!(weights(&cache, ['0', '1']), [0, 1]);
    }
}

#[test]
fn self_eviction_spares_what_is_read_or_pinned() {
    let cache = tenants(1_000)
        .default_quota(Quota::new().ceiling(20, EvictOwn))
        .build();
    cache.insert_with(('a', 0), 1, pinned());
    cache.insert(('a', 1), 1);
    for number in 2..500 {
        cache.insert(('a', number), 1);
        assert_eq!(cache.get(&('a', 1)), Some(1));
    }
    assert!(cache.contains_key(&('a', 0)));
    cache.compute(('a', 0), |_| Op::Amend(pinned().pinned(false)));
    fill(&cache, 'a', 500..600);
    assert_eq!(sorted(cache.iter().map(|(key, _)| key.1)), sorted(580..600));
}

#[test]
fn self_eviction_in_a_full_cache_costs_the_others_nothing() {
    for policy in POLICIES {
        let cache = tenants(5_000)
            .eviction_policy(policy)
            .quota('f', Quota::new().ceiling(100, EvictOwn))
            .build();
        fill(&cache, 'a', 0..4_900);
        fill(&cache, 'f', 0..5_000);
        assert_eq!(
            (weights(&cache, ['a', 'f']), cache.stats().evicted),
            ([4_900, 100], 0)
        );
    }
}

#[test]
fn self_eviction_does_not_send_the_hand_through_the_cache() {
    let next_victims = |flood| {
        let cache = Cache::builder()
            .eviction_policy(EvictionPolicy::Clock)
            .authority(|key: &u64, _: &()| *key < 10_000)
            .quota(false, Quota::new().ceiling(100, EvictOwn))
            .build_with_hasher(Identity::default());
        (0..10_000).for_each(|key| _ = cache.insert(key, ()));
        // A hand that passed would have taken these reads away.
        (0..9_990).for_each(|key| _ = cache.get(&key));
        (10_000..10_100 + flood).for_each(|key| _ = cache.insert(key, ()));
        assert_eq!(cache.stats().evicted_by_quota, flood);
        cache.purge(&false);
        [(); 5].map(|()| cache.pick_victim(|entry| Some(*entry.key())).unwrap())
    };
    assert!(next_victims(0).iter().all(|&key| key >= 9_990));
    assert_eq!(next_victims(5_000), next_victims(0));
}

#[test]
fn a_flooder_with_a_ceiling_leaves_the_others_their_hit_ratio() {
    let hit_percent = |capacity, flood: u64| {
        let cache = tenants(capacity)
            .quota('!', Quota::new().ceiling(100, EvictOwn))
            .build();
        let request = |key| cache.get(&key).is_some() || !cache.insert(key, 1).is_stored();
        let mut random = fastrand::Rng::with_seed(3);
        let hits = (0..15_000).filter(|&round| {
            (0..flood).for_each(|repeat| _ = request(('!', round * 3 + repeat / 3)));
            request((random.char('a'..='t'), 300f64.powf(random.f64()) as u64))
        });
        hits.count() as f64 / 150.0
    };
    let (alone, flooded) = (hit_percent(900, 0), hit_percent(1_000, 9));
    assert!(
        alone > 30.0 && flooded > alone - 1.0,
        "{flooded} against {alone}"
    );
}

#[test]
fn expired_entries_go_before_a_ceiling_is_enforced() {
    for mode in [Refuse, EvictOwn] {
        let clock = ManualClock::new();
        let cache = tenants(100)
            .default_quota(Quota::new().ceiling(10, mode))
            .clock(clock.clone())
            .build();
        fill(&cache, 'a', 0..5);
        (5..10).for_each(|number| _ = cache.insert_with_ttl(('a', number), 1, secs(1)));
        clock.advance(secs(1));
        assert_eq!(fill(&cache, 'a', 10..15), 5);
        assert_eq!(
            (cache.stats().expired, cache.stats().evicted_by_quota),
            (5, 0)
        );
    }
}

#[test]
fn racing_inserts_leave_an_authority_exactly_at_its_ceiling() {
    for mode in [Refuse, EvictOwn] {
        let cache = tenants(1_000)
            .default_quota(Quota::new().ceiling(50, mode))
            .build();
        let stored = on_threads(4, |thread| {
            fill(&cache, 'a', thread * 3_000..(thread + 1) * 3_000)
        });
        assert_eq!(
            stored.iter().sum::<usize>(),
            if mode == Refuse { 50 } else { 12_000 }
        );
        assert_eq!((weights(&cache, ['a']), cache.iter().count()), ([50], 50));
    }
}

#[test]
fn quotas_change_while_in_use() {
    let cache = tenants(10_000).build();
    fill(&cache, 'a', 0..1_000);
    fill(&cache, 'b', 0..1_000);
    cache
        .set_quota('a', Quota::new().ceiling(300, EvictOwn))
        .unwrap();
    assert_eq!(weights(&cache, ['a', 'b']), [300, 1_000]);
    cache
        .set_default_quota(Quota::new().ceiling(100, EvictOwn))
        .unwrap();
    assert_eq!(weights(&cache, ['a', 'b']), [300, 100]);
    cache.clear_quota(&'a');
    assert_eq!(weights(&cache, ['a', 'b']), [100, 100]);

    // A ceiling that refuses takes nothing away.
    cache
        .set_quota('a', Quota::new().ceiling(10, Refuse))
        .unwrap();
    assert_eq!(
        (fill(&cache, 'a', 5_000..5_100), weights(&cache, ['a'])),
        (0, [100])
    );
    // An authority's own quota outlasts its entries.
    cache.purge(&'a');
    assert_eq!(fill(&cache, 'a', 0..100), 10);
    cache
        .set_quota('a', Quota::new().ceiling(500, EvictOwn))
        .unwrap();
    assert_eq!(
        (fill(&cache, 'a', 0..1_000), weights(&cache, ['a'])),
        (1_000, [500])
    );
}

#[test]
fn an_idle_tenant_keeps_its_floor_through_a_scan() {
    for policy in POLICIES {
        let cache = tenants(1_000)
            .eviction_policy(policy)
            .quota('s', Quota::new().floor(100))
            .build();
        fill(&cache, 's', 0..300);
        fill(&cache, 'u', 0..100);
        for number in 0..8_000 {
            cache.insert(('l', number), 1);
            cache.get(&('l', number));
        }
        assert_eq!(weights(&cache, ['s', 'u', 'l']), [100, 0, 900]);
    }
}

#[test]
fn a_floor_sets_no_room_aside_and_can_be_given_and_taken_later() {
    let cache = tenants(100).quota('a', Quota::new().floor(60)).build();
    fill(&cache, 'b', 0..100);
    assert_eq!(weights(&cache, ['b']), [100]);
    cache.set_quota('b', Quota::new().floor(30)).unwrap();
    fill(&cache, 'a', 0..60);
    (0..100).for_each(|number| _ = cache.insert(('c', number), 10));
    assert_eq!(weights(&cache, ['a', 'b', 'c']), [60, 30, 10]);
    cache.clear_quota(&'a');
    cache.insert(('c', 1_000), 70);
    assert_eq!(weights(&cache, ['a', 'b', 'c']), [0, 30, 70]);
}

#[test]
fn when_floors_cover_the_cache_their_owners_recycle_and_others_are_refused() {
    let cache = tenants(100).default_quota(Quota::new().floor(50)).build();
    fill(&cache, 'a', 0..50);
    fill(&cache, 'b', 0..50);
    assert_eq!(
        cache.insert(('c', 0), 1).refusal(),
        Some(Refusal::FullOfFloors)
    );
    assert_eq!(fill(&cache, 'a', 50..500), 450);
    assert_eq!(weights(&cache, ['a', 'b', 'c']), [50, 50, 0]);
    // The limit comes before the floors.
    cache.set_capacity(40);
    assert_eq!(cache.weighted_size(), 40);
}

#[test]
fn a_floor_by_weight_may_be_undercut_by_one_victim() {
    let cache = tenants(100).quota('a', Quota::new().floor(50)).build();
    cache.insert(('a', 0), 30);
    cache.insert(('a', 1), 30);
    fill(&cache, 'b', 0..1_000);
    // Above its floor it loses an entry; what is left is then under it, and safe.
    assert!([30, 60].contains(&cache.usage(&'a').weight));
    assert_eq!(cache.weighted_size(), 100);
}

#[test]
fn a_pin_budget_keeps_one_authority_from_pinning_the_cache_shut() {
    let cache = tenants(100)
        .default_quota(Quota::new().pin_budget(10))
        .build();
    let pin = |number| cache.insert_with(('a', number), 1, pinned());
    assert_eq!(
        (0..200).filter(|&number| pin(number).is_stored()).count(),
        10
    );
    assert_eq!(
        (pin(200).refusal(), pin(0)),
        (Some(Refusal::OverPinBudget), Outcome::Replaced)
    );

    cache.insert(('a', 300), 1);
    let amended = cache.compute(('a', 300), |_| Op::Amend(pinned()));
    assert_eq!(amended.refusal(), Some(Refusal::OverPinBudget));
    cache.remove(&('a', 0));
    assert_eq!(
        cache.compute(('a', 300), |_| Op::Amend(pinned())),
        Outcome::Amended
    );
    assert_eq!(
        (fill(&cache, 'b', 0..200), weights(&cache, ['a', 'b'])),
        (200, [10, 90])
    );
}

#[test]
fn pins_cannot_take_an_authority_past_its_ceiling() {
    let cache = tenants(100)
        .default_quota(Quota::new().ceiling(5, EvictOwn))
        .build();
    (0..50).for_each(|number| _ = cache.insert_with(('a', number), 1, pinned()));
    assert_eq!(
        cache.insert(('a', 50), 1).refusal(),
        Some(Refusal::OverCeiling)
    );
    assert_eq!(weights(&cache, ['a']), [5]);
}
