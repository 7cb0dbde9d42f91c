//! The story, in five scenes.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rainbarrel::rains::{Context, Name, ObjectType};

use crate::Result;
use crate::report::{Capabilities, Flood, Forgery, Report, Resolution, Rollover};
use crate::resolver::Journal;
use crate::section::{Assertion, Object, Signer};
use crate::world::{World, Zone};

const ROLLOVER_SECTIONS: u64 = 1000;
const FLOOD_KEYS: u64 = 300;
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) async fn run() -> Result<Report> {
    let story = async {
        let mut world = World::start().await?;
        let mut resolutions = Vec::new();
        for name in [
            "www.noisy.example.",
            "www.noisy.example.",
            "www.example.",
            "xray.example.",
            "yak.example.",
        ] {
            resolutions.push(resolve(&mut world, name).await?);
        }
        let report = Report {
            resolutions,
            capabilities: capabilities(&world),
            forgery: forge(&mut world).await?,
            rollover: roll_over(&mut world).await?,
            flood: flood(&mut world).await?,
        };
        world.stop().await;
        Ok(report)
    };
    tokio::time::timeout(PATIENCE, story)
        .await
        .map_err(|_| "the servers stopped answering")?
}

async fn resolve(world: &mut World, name: &'static str) -> Result<Resolution> {
    world.resolver.take_journal().await;
    let address = world.resolve(name).await?;
    let mut queries = Vec::new();
    for zone in world.zones() {
        queries.extend(zone.server.take_queries().await);
    }
    let key_queries = count_key_queries(&queries);
    let redirects = world.resolver.take_journal().await.redirects_followed;
    Ok(Resolution {
        name,
        address,
        redirects,
        queries: queries.len() - key_queries,
        key_queries,
    })
}

fn capabilities(world: &World) -> Capabilities {
    let announced = world.zones().map(|zone| {
        let cached = world.resolver.caches().connections.get(&zone.server.peer());
        cached
            .into_iter()
            .map(|cached| cached.capabilities)
            .collect()
    });
    Capabilities {
        announced,
        lists_requested: world.resolver.node.lists_requested.load(Relaxed),
    }
}

/// `noisy.example.` sends an address for a name of its parent, signed with a key it made up.
async fn forge(world: &mut World) -> Result<Forgery> {
    let forged = Signer::generate("example.", 0)?
        .assert("zebra", Object::Ipv4(Ipv4Addr::new(203, 0, 113, 66)))?;
    let rejected = push(world, &world.noisy, &[forged], 1).await?.forged;
    Ok(Forgery {
        rejected,
        afterwards: resolve(world, "zebra.example.").await?,
    })
}

/// `example.` moves to a key that the resolver has not seen, and sends its hosts signed with it.
async fn roll_over(world: &mut World) -> Result<Rollover> {
    let signer = Signer::generate("example.", 1)?;
    world
        .example
        .server
        .publish(world.root.signer.delegate("example", &signer)?)?;
    let host = |number| {
        signer.assert(
            &format!("host{number}"),
            Object::Ipv4(Ipv4Addr::new(198, 51, 100, number as u8)),
        )
    };
    let hosts = (0..ROLLOVER_SECTIONS)
        .map(host)
        .collect::<Result<Vec<_>>>()?;

    let caches = world.resolver.caches();
    let before = caches.assertions.len();
    // The answer to the delegation query brings the old key as well as the new one.
    let journal = push(world, &world.example, &hosts, ROLLOVER_SECTIONS + 2).await?;
    Ok(Rollover {
        parked: journal.most_parked,
        key_queries: count_key_queries(&world.example.server.take_queries().await),
        newly_cached: caches.assertions.len() - before,
        still_parked: caches.pending_keys.len(),
        afterwards: resolve(world, "host999.example.").await?,
    })
}

/// `noisy.example.` delegates one child to more keys than the resolver has room for.
async fn flood(world: &mut World) -> Result<Flood> {
    let zone: Name = "spam.noisy.example.".parse()?;
    let key = |phase| {
        world
            .noisy
            .signer
            .delegate("spam", &Signer::generate(zone.as_str(), phase)?)
    };
    let keys = (0..FLOOD_KEYS).map(key).collect::<Result<Vec<_>>>()?;
    let mut events = push(world, &world.noisy, &keys, FLOOD_KEYS).await?.events;

    let caches = world.resolver.caches();
    let (cached_keys, root_keys) = (
        caches.zone_keys.len(),
        caches.zone_keys.count(&Name::ROOT, &Context::GLOBAL),
    );
    // The operator's answer to the alarms.
    let purged = caches.purge_zone(&zone);
    events.extend(world.resolver.take_journal().await.events);

    let World { example, .. } = &*world;
    example.server.publish(
        example
            .signer
            .assert("mail", Object::Ipv4(Ipv4Addr::new(192, 0, 2, 25)))?,
    )?;
    let afterwards = resolve(world, "mail.example.").await?;
    Ok(Flood {
        sent: FLOOD_KEYS,
        events,
        cached_keys,
        root_keys,
        purged,
        afterwards,
    })
}

/// Has `zone` push assertions, and waits until the resolver has checked `signatures`.
async fn push(
    world: &World,
    zone: &Zone,
    assertions: &[Arc<Assertion>],
    signatures: u64,
) -> Result<Journal> {
    world.resolver.take_journal().await;
    zone.server.push(assertions).await?;
    let mut journal = world.resolver.journal.subscribe();
    journal
        .wait_for(|journal| journal.verified + journal.forged >= signatures)
        .await?;
    Ok(world.resolver.take_journal().await)
}

fn count_key_queries(queries: &[ObjectType]) -> usize {
    queries
        .iter()
        .filter(|&&asked| asked == ObjectType::Delegation)
        .count()
}
