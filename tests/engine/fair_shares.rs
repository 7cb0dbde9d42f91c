//! Fair shares: those that hold the most give way first.

use crate::support::*;
use rainbarrel::{AlarmKind, Cache, OverCeiling, Quota};

/// Inserts entries and reads them, which is all that a policy could ask for.
fn flood(cache: &Tenants, tenants: &str, numbers: std::ops::Range<u64>) {
    for key in numbers.flat_map(|number| tenants.chars().map(move |tenant| (tenant, number))) {
        cache.insert(key, 1);
        cache.get(&key);
    }
}

#[track_caller]
fn assert_about(cache: &Tenants, shares: &[(char, u64)]) {
    let held = Vec::from_iter(shares.iter().map(|share| cache.usage(&share.0).weight));
    let is_near = |(held, share): (&u64, &(char, u64))| held.abs_diff(share.1) <= share.1 / 5;
    assert!(
        held.iter().zip(shares).all(is_near),
        "{held:?} for {shares:?}"
    );
}

#[test]
fn one_may_fill_the_cache_and_then_gives_way_to_those_that_hold_less() {
    for policy in POLICIES {
        let cache = tenants(1_000).eviction_policy(policy).fair_shares().build();
        flood(&cache, "a", 0..2_000);
        assert_eq!(cache.usage(&'a').weight, 1_000);
        fill(&cache, 'q', 0..100);
        flood(&cache, "b", 0..3_000);
        assert_about(&cache, &[('a', 450), ('b', 450)]);
        flood(&cache, "abc", 3_000..5_000);
        assert_about(&cache, &[('a', 300), ('b', 300), ('c', 300)]);
        assert_eq!(cache.usage(&'q').weight, 100, "{policy:?}");
        cache.set_capacity(550);
        // So few evictions leave the three less even, around 150.
        let [quiet, others @ ..] = ['q', 'a', 'b', 'c'].map(|tenant| cache.usage(&tenant).weight);
        assert!(quiet >= 80, "{quiet}");
        assert!(others.iter().all(|held| *held >= 100), "{others:?}");
    }
}

#[test]
fn shares_are_by_weight() {
    let cache = tenants(10_000).fair_shares().build();
    for number in 0..8_000 {
        cache.insert(('h', number), 50);
        cache.insert(('l', number), 2);
    }
    assert_about(&cache, &[('h', 5_000), ('l', 5_000)]);
}

#[test]
fn floors_ceilings_and_pins_still_hold() {
    for policy in POLICIES {
        let cache = tenants(1_000)
            .eviction_policy(policy)
            .fair_shares()
            .quota('f', Quota::new().floor(400))
            .quota('c', Quota::new().ceiling(50, OverCeiling::EvictOwn))
            .build();
        fill(&cache, 'f', 0..700);
        (0..250).for_each(|number| _ = cache.insert_with(('p', number), 1, pinned()));
        flood(&cache, "abc", 0..2_000);
        let held = ['f', 'c', 'p'].map(|tenant| cache.usage(&tenant).weight);
        assert_eq!(held, [400, 50, 250], "{policy:?}");
        assert_about(&cache, &[('a', 150), ('b', 150)]);
    }
}

#[test]
fn the_alarm_names_who_is_held_back_and_ends() {
    let heard = Log::new();
    let log = heard.clone();
    let cache = tenants(1_000)
        .fair_shares()
        .on_alarm(move |alarm| log.push((alarm.kind.clone(), alarm.raised)))
        .build();
    let alarm = |tenant, raised| [(AlarmKind::OverFairShare(tenant), raised)];
    fill(&cache, 'q', 0..100);
    flood(&cache, "a", 0..900);
    assert_eq!(heard.take(), []);
    flood(&cache, "a", 900..5_000);
    assert_eq!(heard.take(), alarm('a', true));
    cache.purge(&'a');
    assert_eq!(heard.take(), alarm('a', false));

    fill(&cache, 'b', 0..5_000);
    assert_eq!(heard.take(), alarm('b', true));
    cache.set_capacity(5_000);
    cache.run_pending_tasks();
    assert_eq!(heard.take(), alarm('b', false));
}

#[test]
fn the_others_keep_their_hit_ratio_under_one_flooder_or_five() {
    const OTHERS: u64 = 20;
    let hit_percent = |capacity, flooders: u64| {
        let builder = Cache::builder().max_capacity(capacity);
        let cache = builder
            .authority(|key: &(u64, u64), _: &()| key.0)
            .fair_shares()
            .build();
        let request = |key| cache.get(&key).is_some() || !cache.insert(key, ()).is_stored();
        let (mut random, mut hits) = (fastrand::Rng::with_seed(3), 0);
        for round in 0..30_000 {
            // About Zipf, over 5,000 keys.
            let own = (random.u64(..OTHERS), 5_000f64.powf(random.f64()) as u64);
            hits += u32::from(request(own) && round >= 10_000);
            for number in (2 * round..2 * round + 2).filter(|_| flooders > 0) {
                (0..2).for_each(|_| _ = request((OTHERS + number % flooders, number)));
            }
        }
        f64::from(hits) / 200.0
    };
    // With five, an equal share is a ninth smaller than it is alone.
    let [alone, one, five] = [(1_800, 0), (2_000, 1), (2_000, 5)].map(|it| hit_percent(it.0, it.1));
    assert!(
        one > alone - 1.0 && five > alone - 3.0,
        "{alone}, {one}, {five}"
    );
}

#[test]
fn threads_that_flood_together_leave_a_quiet_authority_alone() {
    let cache = tenants(1_000).fair_shares().build();
    fill(&cache, 'q', 0..100);
    on_threads(3, |thread| {
        flood(
            &cache,
            ["a", "b", "ab"][thread as usize],
            thread << 32..(thread << 32) + 5_000,
        )
    });
    assert!(cache.usage(&'q').weight >= 90 && cache.weighted_size() <= 1_000);
}

#[test]
fn fair_shares_need_authorities() {
    let error = Cache::<u8, u8>::builder().fair_shares().try_build();
    assert_eq!(
        error.unwrap_err().to_string(),
        "fair_shares needs authority"
    );
}
