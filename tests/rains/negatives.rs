//! The negative cache.

use rainbarrel::rains::*;

use crate::rig::*;
use crate::sections::*;

#[test]
fn a_section_expires_like_an_assertion() {
    let rig = rig(|config| config.max_section_lifetime_secs = 400);
    for (id, requested, until) in [(1, 200, 300), (2, 900, 300), (3, 900, 800)] {
        let shard = Shard {
            validity: window(0, until),
            ..shard("ch.", "a", "z", id)
        };
        rig.negatives
            .insert(shard.into(), UnixTime(requested), Evictable)
            .unwrap();
    }
    let expiries = sorted(
        rig.negatives
            .snapshot()
            .iter()
            .map(|cached| cached.expiry.0),
    );
    assert_eq!((expiries, rig.negatives.len()), (vec![200, 300, 500], 3));
}

#[test]
fn ranges_exclude_their_bounds_and_open_ones_are_no_string() {
    let rig = rig(|_| {});
    for (id, start, end) in [
        (1, "b", "d"),
        (2, "", "b"),
        (3, "d", ""),
        (4, "", ""),
        (5, "<", ">"),
    ] {
        rig.add_shard(shard("ch.", start, end, id), Evictable)
            .unwrap();
    }
    let found = ["0", "=", "b", "c", "d", "ü"].map(|subject| rig.shards_of("ch.", subject));
    assert_eq!(
        found,
        [
            vec![2, 4],
            vec![2, 4, 5],
            vec![4],
            vec![1, 4],
            vec![4],
            vec![3, 4]
        ]
    );
    for (start, end) in [("a", "a"), ("b", "a")] {
        assert!(SubjectRange::new(start.parse().ok(), end.parse().ok()).is_err());
    }
}

#[test]
fn lookups_agree_with_a_scan() {
    let (rig, mut rng) = (rig(|_| {}), fastrand::Rng::with_seed(3));
    let mut random_range = move || {
        let start = rng.u32(100..200);
        let [start, end] = [start, start + rng.u32(1..15)].map(|bound| match rng.u8(..20) {
            0 => String::new(),
            _ => bound.to_string(),
        });
        range(&start, &end)
    };
    let contexts = [Context::GLOBAL, local()];
    let mut held = Vec::new();
    for (id, context) in (0..200).zip(contexts.iter().cycle().cloned()) {
        held.push(Shard {
            range: random_range(),
            context,
            ..shard("ch.", "", "", id)
        });
        rig.add_shard(held[id as usize].clone(), Evictable).unwrap();
    }
    rig.add_shard(shard("ethz.ch.", "", "", 999), Evictable)
        .unwrap();

    for context in [QueryContext::GLOBAL, local().into(), QueryContext::ANY] {
        let scan = |matches: &dyn Fn(&SubjectRange) -> bool| -> Vec<u64> {
            let in_context = held
                .iter()
                .filter(|s| context.only().is_none_or(|c| *c == s.context));
            in_context
                .filter(|s| matches(&s.range))
                .map(|s| s.id)
                .collect()
        };
        for number in 99..216 {
            let (subject, range) = (Subject::new(&number.to_string()).unwrap(), random_range());
            let found = rig
                .negatives
                .get(&name("ch."), &context, &subject, Include::Valid);
            assert_eq!(shard_ids(found), scan(&|held| held.contains(&subject)));
            let found =
                rig.negatives
                    .get_overlapping(&name("ch."), &context, &range, Include::Valid);
            assert_eq!(shard_ids(found), scan(&|held| held.overlaps(&range)));
        }
    }
}

#[test]
fn expired_sections_come_on_request_and_a_zone_can_be_removed() {
    let rig = rig(|_| {});
    rig.negatives
        .insert(shard("ch.", "a", "z", 1).into(), UnixTime(110), Pinned)
        .unwrap();
    rig.add_shard(
        Shard {
            context: local(),
            ..shard("ch.", "", "", 2)
        },
        Pinned,
    )
    .unwrap();
    rig.add_shard(shard("ch.", "", "", 3), Pinned).unwrap();
    rig.add_shard(shard("ethz.ch.", "", "", 4), Evictable)
        .unwrap();
    assert_eq!(rig.at(110).shards_of("ch.", "m"), [2, 3]);
    let all = rig.negatives.get_overlapping(
        &name("ch."),
        &QueryContext::GLOBAL,
        &SubjectRange::ALL,
        Include::AlsoExpired,
    );
    assert_eq!(
        sorted(all.iter().map(|one| (one.section.id, one.is_expired))),
        [(1, true), (3, false)]
    );

    assert_eq!(rig.negatives.remove_zone(&name("ch.")), 2);
    let all = rig.negatives.get_overlapping(
        &name("ch."),
        &QueryContext::ANY,
        &SubjectRange::ALL,
        Include::AlsoExpired,
    );
    assert_eq!((all.len(), rig.negatives.len()), (0, 1));
}

#[test]
fn the_unused_range_goes_and_the_rest_of_its_zone_stays() {
    let rig = rig(|config| config.negatives = 3);
    rig.add_shard(shard("ch.", "a", "c", 1), Pinned).unwrap();
    rig.add_shard(shard("ch.", "c", "e", 2), Evictable).unwrap();
    rig.add_shard(shard("ch.", "e", "g", 3), Evictable).unwrap();
    assert_eq!(rig.shards_of("ch.", "d"), [2]);
    rig.add_shard(shard("li.", "", "", 4), Evictable).unwrap();
    assert_eq!(shard_ids(rig.negatives.snapshot()), [1, 2, 4]);
}
