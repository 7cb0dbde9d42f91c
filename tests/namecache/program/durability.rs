//! What was acknowledged stays, and what was not stored is not acknowledged.

use std::collections::HashMap;
use std::io::Write;
use std::sync::mpsc;
use std::thread;

use rainbarrel::namecache::wire::{FAILED, Response, STORED};
use rainbarrel::namecache::{Block, SqliteStore, Store};

use super::*;

const ARGUMENTS: &str = "--socket socket --database db --check-wait 600 -L none";
const KEYS_PER_WRITER: u32 = 400;

/// Keys come round again with later expiries, so a kill also falls on replacements.
fn numbered(writer: u64, number: u32) -> Block {
    let records = vec![
        number as u8;
        if number.is_multiple_of(50) {
            30_000
        } else {
            40
        }
    ];
    block_with(
        writer << 32 | u64::from(number % KEYS_PER_WRITER),
        FAR + u64::from(number),
        &records,
    )
}

/// Pipelines stores until the service dies, and reports each that was acknowledged.
fn write_until_killed(mut client: Raw, writer: u64, first: u32, acknowledged: mpsc::Sender<Block>) {
    let mut stream = client.0.try_clone().unwrap();
    thread::spawn(move || {
        (first..).try_for_each(|id| stream.write_all(&store_message(id, &numbered(writer, id))))
    });
    while let Some(reply) = client.reply() {
        assert_eq!(
            reply,
            Response::Store {
                id: reply.id(),
                result: STORED
            }
        );
        acknowledged.send(numbered(writer, reply.id())).unwrap();
    }
}

#[test]
fn acknowledged_stores_survive_sigkill_again_and_again() {
    let site = Site::new();
    let mut random = fastrand::Rng::with_seed(4);
    let mut promised = HashMap::new();
    for round in 0..20 {
        let mut service = site.start(ARGUMENTS);
        let mut client = site.client("socket");
        for (query, &expiry) in &promised {
            let found = client.lookup(query).expect("an acknowledged block");
            assert!(
                found.expiry_micros() >= expiry,
                "round {round} went back to an older block"
            );
            let writer = u64::from(found.as_bytes()[11]);
            assert_eq!(
                found,
                numbered(writer, (found.expiry_micros() - FAR) as u32)
            );
        }

        let (sender, acknowledged) = mpsc::channel();
        let writers = [0, 1, 2].map(|writer| {
            let (client, sender) = (site.client("socket"), sender.clone());
            thread::spawn(move || write_until_killed(client, writer, round * 100_003, sender))
        });
        drop(sender);
        let mut blocks: Vec<_> = acknowledged.iter().take(random.usize(1..800)).collect();
        service.stop(Signal::SIGKILL);
        blocks.extend(acknowledged);
        writers
            .into_iter()
            .for_each(|writer| writer.join().unwrap());
        promised.extend(
            blocks
                .iter()
                .map(|block| (block.query(), block.expiry_micros())),
        );
    }
    assert!(promised.len() > KEYS_PER_WRITER as usize);
}

#[test]
fn when_the_file_cannot_grow_stores_fail_and_the_rest_goes_on() {
    let site = Site::new();
    let mut service = Process::spawn(&mut site.after("ulimit -f 1000", ARGUMENTS));
    let mut client = site.client("socket");
    let results: Vec<_> = (0..60)
        .map(|key| client.store(&sized_block(key, 40_000)))
        .collect();
    assert!(results[0] == STORED && results[59] == FAILED, "{results:?}");
    // A replacement that fails leaves the old block.
    assert_eq!(client.store(&block_with(0, FAR + 1, &[0; 60_000])), FAILED);

    let expected: Vec<_> = (0..)
        .zip(results)
        .map(|(key, result)| (result == STORED).then(|| sized_block(key, 40_000)))
        .collect();
    assert_eq!(
        (0..60)
            .map(|key| client.lookup(&query(key)))
            .collect::<Vec<_>>(),
        expected
    );
    assert!(service.stop(Signal::SIGTERM).success());
    let store = SqliteStore::open(site.path("db")).unwrap();
    assert_eq!(
        (0..60)
            .map(|key| store.lookup_block(&query(key)).unwrap())
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn more_clients_than_descriptors_lock_nobody_out() {
    let site = Site::new();
    let _service = Process::spawn(&mut site.after("ulimit -n 64", ARGUMENTS));
    let mut veteran = site.client("socket");
    assert_eq!(veteran.store(&block(1, FAR)), STORED);
    let _crowd: Vec<_> = (0..200).map(|_| site.client("socket")).collect();
    assert_eq!(site.client("socket").lookup(&query(1)), Some(block(1, FAR)));
    assert_eq!(veteran.store(&block(2, FAR)), STORED);
}

#[test]
fn an_oversized_database_is_served_at_once_and_survives_any_stop_while_it_is_trimmed() {
    let arguments = "--socket socket --database db --database-limit 1MiB --check-wait 0 -l log";
    let site = Site::new();
    write_stock_database(&site.path("db"), 10_000);
    let log = || fs::read_to_string(site.path("log")).unwrap();
    let mut acknowledged = Vec::new();
    // Each run has more stores, and so gets further before it is stopped.
    for (round, signal) in (0..9).zip([Signal::SIGTERM, Signal::SIGKILL].iter().cycle()) {
        let mut service = site.start(arguments);
        let mut client = site.client("socket");
        for _ in 0..1 << round {
            let block = block(10_000 + acknowledged.len() as u64, FAR);
            assert_eq!(client.store(&block), STORED);
            assert_eq!(client.lookup(&block.query()).as_ref(), Some(&block));
            acknowledged.push(block);
        }
        assert_eq!(service.stop(*signal).success(), *signal == Signal::SIGTERM);
        assert_file_holds(&site.path("db"), &acknowledged);
        if size_of_file(&site.path("db")) <= 1 << 20 {
            break;
        }
    }
    let mut service = site.start(&format!("{arguments} --check-wait 600"));
    let mut client = site.client("socket");
    assert!(
        acknowledged
            .iter()
            .all(|block| client.lookup(&block.query()).is_some())
    );
    assert!(service.stop(Signal::SIGTERM).success());
    assert!(size_of_file(&site.path("db")) <= 1 << 20 && !site.path("db-trimmed").exists());
    assert!(log().contains("trimming it to its limit"), "{}", log());
}
