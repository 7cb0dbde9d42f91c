//! Runs the story and checks its outcome.

use rainbarrel::rains::{CacheKind, CapabilityList, Event};

use crate::report::{Flood, Resolution};
use crate::world::{MAX_ZONE_KEYS, PUSH_CAPABILITY};

/// The address, the queries, the redirects and the delegation queries.
fn outcome(resolution: &Resolution) -> (Option<[u8; 4]>, usize, u64, usize) {
    let address = resolution.address.map(|address| address.octets());
    (
        address,
        resolution.queries,
        resolution.redirects,
        resolution.key_queries,
    )
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn the_story_ends_well() {
    let report = crate::scenario::run().await.unwrap();
    println!("{report}");

    let expected = [
        (Some([192, 0, 2, 3]), 3, 2, 2), // from the root down
        (Some([192, 0, 2, 3]), 0, 0, 0), // from the cache
        (Some([192, 0, 2, 1]), 1, 0, 0), // straight to the right server
        (None, 1, 0, 0),
        (None, 0, 0, 0), // from the same shard
    ];
    assert_eq!(
        report.resolutions.iter().map(outcome).collect::<Vec<_>>(),
        expected
    );

    // One connection to each server. The authorities' list was asked for once, and then known.
    let pushing = CapabilityList::new([CapabilityList::TLS_SERVER, PUSH_CAPABILITY]).unwrap();
    let lists = [CapabilityList::tls_server(), pushing.clone(), pushing];
    assert_eq!(
        report.capabilities.announced,
        lists.map(|list| vec![Some(list)])
    );
    assert_eq!(report.capabilities.lists_requested, 1);

    assert_eq!(report.forgery.rejected, 1);
    assert_eq!(
        outcome(&report.forgery.afterwards),
        (Some([192, 0, 2, 2]), 1, 0, 0)
    );

    let rollover = &report.rollover;
    assert_eq!((rollover.parked, rollover.key_queries), (1000, 1));
    assert_eq!((rollover.newly_cached, rollover.still_parked), (1001, 0));
    assert_eq!(
        outcome(&rollover.afterwards),
        (Some([198, 51, 100, 231]), 0, 0, 0)
    );

    check_flood(&report.flood);
}

fn check_flood(flood: &Flood) {
    let (mut size_alarms, mut over_limit, mut evicted) = (Vec::new(), Vec::new(), 0);
    for event in &flood.events {
        match event {
            Event::SizeAlarm {
                cache: CacheKind::ZoneKeys,
                raised,
                ..
            } => size_alarms.push(*raised),
            Event::AuthorityOverLimit { zone, .. } => over_limit.push(zone.as_str()),
            Event::KeyEvicted { .. } => evicted += 1,
            other => panic!("{other:?}"),
        }
    }
    assert_eq!(size_alarms, [true, false]);
    // Every key after the fifth is reported.
    assert_eq!(
        over_limit,
        vec!["spam.noisy.example."; flood.sent as usize - 5]
    );
    // There were four keys before: the root's, two of `example.` and one of `noisy.example.`.
    assert_eq!(
        (flood.cached_keys, evicted),
        (MAX_ZONE_KEYS, 4 + flood.sent - MAX_ZONE_KEYS)
    );
    assert_eq!(flood.root_keys, 1);
    assert!((MAX_ZONE_KEYS - 4..MAX_ZONE_KEYS).contains(&flood.purged));
    assert_eq!(flood.afterwards.address, Some([192, 0, 2, 25].into()));
}
