//! The session stores beside rustls's own, which are one mutex around a map.

use std::hint::black_box;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use rainbarrel::tls::rustls::client::{
    ClientSessionMemoryCache, ClientSessionStore, Resumption, Tls13ClientSessionValue,
};
use rainbarrel::tls::rustls::crypto::{CryptoProvider, ring};
use rainbarrel::tls::rustls::pki_types::{PrivateKeyDer, ServerName};
use rainbarrel::tls::rustls::server::{ServerSessionMemoryCache, StoresServerSessions};
use rainbarrel::tls::rustls::{
    ClientConfig, ClientConnection, Connection, NamedGroup, RootCertStore, ServerConfig,
    ServerConnection,
};
use rainbarrel::tls::{ClientSessions, ServerSessions};

const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(100);
const SESSIONS: u64 = 16_384;
/// About what rustls stores for a client with no certificate.
const SESSION_BYTES: usize = 96;
/// A client comes back after its thread has stored this many other sessions.
const RETURNS_AFTER: u64 = 256;
const SERVERS: usize = 256;
const TICKETS_PER_SERVER: usize = 4;

#[derive(Clone, Copy)]
enum Contender {
    Rainbarrel,
    Rustls,
}

/// What one thread did.
#[derive(Clone, Copy, Default)]
struct Counts {
    calls: u64,
    lookups: u64,
    hits: u64,
}

impl Counts {
    fn lookup<T>(&mut self, found: Option<T>) -> Option<T> {
        self.calls += 1;
        self.lookups += 1;
        self.hits += u64::from(found.is_some());
        black_box(found)
    }
}

struct Round {
    million_calls_per_second: f64,
    hit_ratio: f64,
}

/// Calls `step` with a thread's number and a count, on all threads for one round.
fn measure(threads: u64, step: impl Fn(u64, u64, &mut Counts) + Sync) -> Round {
    let start = Barrier::new(threads as usize);
    let work = |thread| {
        start.wait();
        let (begun, mut counts, mut count) = (Instant::now(), Counts::default(), 0);
        while begun.elapsed() < ROUND {
            (count..count + 256).for_each(|count| step(thread, count, &mut counts));
            count += 256;
        }
        (begun, Instant::now(), counts)
    };
    let results: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads)
            .map(|thread| scope.spawn(move || work(thread)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    let begun = results.iter().map(|result| result.0).min().unwrap();
    let ended = results.iter().map(|result| result.1).max().unwrap();
    let sum = |field: fn(&Counts) -> u64| {
        results.iter().map(|result| field(&result.2)).sum::<u64>() as f64
    };
    Round {
        million_calls_per_second: sum(|counts| counts.calls) / (ended - begun).as_secs_f64() / 1e6,
        hit_ratio: sum(|counts| counts.hits) / sum(|counts| counts.lookups),
    }
}

fn session_id(thread: u64, count: u64) -> [u8; 32] {
    let mut id = [0; 32];
    id[..8].copy_from_slice(&count.to_le_bytes());
    id[8..16].copy_from_slice(&thread.to_le_bytes());
    id
}

fn put(store: &dyn StoresServerSessions, thread: u64, count: u64, counts: &mut Counts) {
    store.put(session_id(thread, count).to_vec(), vec![1; SESSION_BYTES]);
    counts.calls += 1;
}

/// A store that is full, as a busy server's is, of sessions that belong to no thread.
fn server_store(contender: Contender) -> Arc<dyn StoresServerSessions> {
    let store: Arc<dyn StoresServerSessions> = match contender {
        Contender::Rainbarrel => ServerSessions::new(SESSIONS),
        Contender::Rustls => ServerSessionMemoryCache::new(SESSIONS as usize),
    };
    (0..SESSIONS).for_each(|count| put(&*store, u64::MAX, count, &mut Counts::default()));
    store
}

fn put_and_get(contender: Contender, threads: u64) -> Round {
    let store = server_store(contender);
    measure(threads, |thread, count, counts| {
        put(&*store, thread, count, counts);
        if let Some(earlier) = count.checked_sub(RETURNS_AFTER) {
            counts.lookup(store.get(&session_id(thread, earlier)));
        }
    })
}

/// As in TLS 1.3: each handshake issues two tickets, and one of them comes back.
/// rustls searches its queue for each `take`, so its figure falls with the size of the store.
fn put_twice_and_take(contender: Contender, threads: u64) -> Round {
    let store = server_store(contender);
    measure(threads, |thread, count, counts| {
        put(&*store, thread, 2 * count, counts);
        put(&*store, thread, 2 * count + 1, counts);
        if let Some(earlier) = (2 * count).checked_sub(RETURNS_AFTER) {
            counts.lookup(store.take(&session_id(thread, earlier)));
        }
    })
}

fn get(contender: Contender, threads: u64) -> Round {
    let store = server_store(contender);
    measure(threads, |thread, count, counts| {
        let scattered = (count + thread * 1000) * 7919 % SESSIONS;
        counts.lookup(store.get(&session_id(u64::MAX, scattered)));
    })
}

#[allow(deprecated, reason = "post-quantum key exchange does not matter here")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// Only a handshake can make tickets, so this makes them in memory.
fn real_tickets(count: usize) -> Vec<Tls13ClientSessionValue> {
    let leaf = rcgen::generate_simple_self_signed(["example.test".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(leaf.signing_key.serialize_der().into());
    let mut server = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![leaf.cert.der().clone()], key)
        .unwrap();
    server.send_tls13_tickets = 8;
    let mut roots = RootCertStore::empty();
    roots.add(leaf.cert.der().clone()).unwrap();
    let mut client = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let store = ClientSessions::new(1);
    client.resumption = Resumption::store(store.clone());
    let (server, client) = (Arc::new(server), Arc::new(client));

    let name = ServerName::try_from("example.test").unwrap();
    let mut tickets = Vec::new();
    while tickets.len() < count {
        let mut speaker =
            Connection::from(ClientConnection::new(Arc::clone(&client), name.clone()).unwrap());
        let mut listener = Connection::from(ServerConnection::new(Arc::clone(&server)).unwrap());
        while speaker.wants_write() {
            let mut wire = Vec::new();
            speaker.write_tls(&mut wire).unwrap();
            let mut unread = &wire[..];
            while !unread.is_empty() {
                listener.read_tls(&mut unread).unwrap();
                listener.process_new_packets().unwrap();
            }
            std::mem::swap(&mut speaker, &mut listener);
        }
        tickets.extend(std::iter::from_fn(|| store.take_tls13_ticket(&name)));
    }
    tickets.truncate(count);
    tickets
}

/// The calls of a resumed TLS 1.3 handshake, with the ticket that was taken put back.
fn client_handshake(contender: Contender, threads: u64) -> Round {
    let store: Arc<dyn ClientSessionStore> = match contender {
        Contender::Rainbarrel => ClientSessions::new(2 * SERVERS as u64),
        // It counts eight tickets for each server.
        Contender::Rustls => Arc::new(ClientSessionMemoryCache::new(2 * SERVERS * 8)),
    };
    let names: Vec<ServerName<'static>> = (0..SERVERS)
        .map(|host| format!("host{host}.example.test").try_into().unwrap())
        .collect();
    for (name, ticket) in names
        .iter()
        .cycle()
        .zip(real_tickets(SERVERS * TICKETS_PER_SERVER))
    {
        store.insert_tls13_ticket(name.clone(), ticket);
    }
    measure(threads, |thread, count, counts| {
        let name = &names[((count + thread * 100) * 7919) as usize % SERVERS];
        let ticket = counts.lookup(store.take_tls13_ticket(name));
        black_box(store.kx_hint(name));
        store.set_kx_hint(name.clone(), NamedGroup::X25519);
        counts.calls += 2;
        if let Some(ticket) = ticket {
            store.insert_tls13_ticket(name.clone(), ticket);
            counts.calls += 1;
        }
    })
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

fn print_row(name: &str, workload: fn(Contender, u64) -> Round, threads: u64) {
    let rounds = [(); ROUNDS].map(|()| {
        [Contender::Rainbarrel, Contender::Rustls].map(|contender| workload(contender, threads))
    });
    let medians = |field: fn(&Round) -> f64| {
        [0, 1].map(|side| sorted(rounds.iter().map(|round| field(&round[side])))[ROUNDS / 2])
    };
    let [ours, theirs] = medians(|round| round.million_calls_per_second);
    let [our_hits, their_hits] = medians(|round| 100.0 * round.hit_ratio);
    let ratios = sorted(
        rounds
            .iter()
            .map(|[ours, theirs]| ours.million_calls_per_second / theirs.million_calls_per_second),
    );
    println!(
        "| {name} | {threads} | {ours:.2} | {theirs:.2} | {:.2} | {:.2} to {:.2} | {our_hits:.1} | {their_hits:.1} |",
        ours / theirs,
        ratios[0],
        ratios[ROUNDS - 1],
    );
}

fn main() {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    println!(
        "Million calls a second, medians of {ROUNDS} interleaved rounds. The server stores are full at {SESSIONS} sessions.\n"
    );
    println!(
        "| Workload | Threads | rainbarrel | rustls | Ratio | Ratio by round | Hits %, rainbarrel | Hits %, rustls |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for (name, workload) in [
        (
            "server: put and get",
            put_and_get as fn(Contender, u64) -> Round,
        ),
        ("server: two puts and a take", put_twice_and_take),
        ("server: get", get),
        ("client: a resumed handshake's calls", client_handshake),
    ] {
        for threads in [1, 2, 16] {
            print_row(name, workload, threads);
        }
    }
}
