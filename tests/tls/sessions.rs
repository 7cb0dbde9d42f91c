//! The session stores, alone and in real handshakes.

use std::sync::{Arc, Barrier};
use std::time::Duration;

use rainbarrel::ManualClock;
use rainbarrel::tls::rustls::client::{ClientSessionStore, Resumption};
use rainbarrel::tls::rustls::pki_types::ServerName;
use rainbarrel::tls::rustls::server::StoresServerSessions;
use rainbarrel::tls::rustls::version::{TLS12, TLS13};
use rainbarrel::tls::rustls::{NamedGroup, SupportedProtocolVersion};
use rainbarrel::tls::{ClientSessions, Endpoint, Pool, ServerSessions};

use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

async fn server(sessions: Arc<ServerSessions>) -> Server {
    let mut config = server_config();
    config.session_storage = sessions;
    Server::echo_with(config).await
}

fn client(version: &'static SupportedProtocolVersion, sessions: Arc<ClientSessions>) -> Pool {
    pool()
        .protocol_versions(&[version])
        .resumption(Resumption::store(sessions))
        .build()
        .unwrap()
}

async fn resumes(pool: &Pool, endpoint: &Endpoint) -> bool {
    let connection = pool.connect(endpoint).await.unwrap();
    ping(&connection).await;
    connection.is_resumed()
}

fn name(text: &str) -> ServerName<'static> {
    text.to_owned().try_into().unwrap()
}

/// Runs `work` on four threads that start together.
fn race<T: Send>(work: impl Fn() -> T + Sync) -> Vec<T> {
    let start = Barrier::new(4);
    std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| {
            scope.spawn(|| {
                start.wait();
                work()
            })
        });
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

#[tokio::test]
async fn both_versions_resume_again_and_again() {
    for version in [&TLS12, &TLS13] {
        let server = server(ServerSessions::new(100)).await;
        let (pool, endpoint) = (
            pool().protocol_versions(&[version]).build().unwrap(),
            server.endpoint("a"),
        );
        assert!(!resumes(&pool, &endpoint).await);
        for _ in 0..12 {
            assert!(resumes(&pool, &endpoint).await, "{version:?}");
        }
        assert_eq!(
            pool.find(&endpoint).unwrap().protocol_version(),
            Some(version.version)
        );
        assert!(!resumes(&pool, &server.endpoint("b")).await);
    }
}

#[tokio::test]
async fn a_session_expires_on_either_side() {
    for (version, side) in [(&TLS12, 0), (&TLS12, 1), (&TLS13, 0), (&TLS13, 1)] {
        let clocks = [ManualClock::new(), ManualClock::new()];
        let server = server(ServerSessions::with_clock(100, MINUTE, clocks[0].clone())).await;
        let pool = client(
            version,
            ClientSessions::with_clock(100, MINUTE, clocks[1].clone()),
        );
        let [a, b] = ["a", "b"].map(|host| server.endpoint(host));
        assert!(!resumes(&pool, &a).await && !resumes(&pool, &b).await);

        clocks[side].advance(MINUTE - Duration::from_secs(1));
        assert!(resumes(&pool, &a).await, "{version:?} {side}");
        clocks[side].advance(Duration::from_secs(1));
        assert!(!resumes(&pool, &b).await, "{version:?} {side}");
    }
}

#[tokio::test]
async fn a_later_write_does_not_prolong_a_clients_older_secrets() {
    let mut config = server_config();
    config.send_tls13_tickets = 8;
    let (server, clock) = (Server::echo_with(config).await, ManualClock::new());
    let sessions = ClientSessions::with_clock(100, MINUTE, clock.clone());
    for version in [&TLS13, &TLS12] {
        resumes(&client(version, sessions.clone()), &server.endpoint("a")).await;
    }
    let name = name("a.example.test");
    clock.advance(MINUTE / 2);
    sessions.set_kx_hint(name.clone(), NamedGroup::FFDHE2048);
    assert!(sessions.tls12_session(&name).is_some() && sessions.take_tls13_ticket(&name).is_some());

    clock.advance(MINUTE / 2);
    assert!(sessions.tls12_session(&name).is_none() && sessions.take_tls13_ticket(&name).is_none());
    assert_eq!(sessions.kx_hint(&name), Some(NamedGroup::FFDHE2048));
    clock.advance(MINUTE);
    sessions.run_pending_tasks();
    assert_eq!(sessions.server_count(), 0);
}

#[tokio::test]
async fn removing_a_tls12_session_leaves_the_rest() {
    let (server, sessions) = (Server::echo().await, ClientSessions::new(100));
    let pool = client(&TLS12, sessions.clone());
    resumes(&pool, &server.endpoint("a")).await;
    sessions.set_kx_hint(name("a.example.test"), NamedGroup::X25519);

    sessions.remove_tls12_session(&name("a.example.test"));
    sessions.remove_tls12_session(&name("unknown.example.test"));
    assert_eq!(
        sessions.kx_hint(&name("a.example.test")),
        Some(NamedGroup::X25519)
    );
    assert_eq!(sessions.server_count(), 1);
    assert!(!resumes(&pool, &server.endpoint("a")).await);
}

#[tokio::test]
async fn a_session_never_passes_from_one_client_identity_to_another() {
    for version in [&TLS12, &TLS13] {
        let (server, pool) = (
            Server::echo().await,
            client(version, ClientSessions::new(100)),
        );
        let anonymous = server.endpoint("a");
        let [alice, bob] = [(); 2].map(|()| anonymous.clone().with_identity(CA.issue().identity()));
        assert!(!resumes(&pool, &alice).await && resumes(&pool, &alice).await);
        assert!(!resumes(&pool, &bob).await && !resumes(&pool, &anonymous).await);
    }
}

#[tokio::test]
async fn racing_clients_take_each_ticket_once() {
    let mut config = server_config();
    config.send_tls13_tickets = 8;
    let (server, sessions) = (Server::echo_with(config).await, ClientSessions::new(100));
    let (pool, endpoint) = (client(&TLS13, sessions.clone()), server.endpoint("a"));
    resumes(&pool, &endpoint).await;
    let name = endpoint.server_name();

    // Eight tickets go round between four threads and the store. None is lost, none is doubled.
    race(|| {
        for _ in 0..5_000 {
            if let Some(ticket) = sessions.take_tls13_ticket(name) {
                sessions.insert_tls13_ticket(name.clone(), ticket);
            }
        }
    });
    let taken = race(|| std::iter::from_fn(|| sessions.take_tls13_ticket(name)).count());
    assert_eq!(taken.iter().sum::<usize>(), 8);
}

#[test]
fn racing_handshakes_take_each_server_session_once() {
    let ids: Vec<_> = (0..20_000_u32)
        .map(|id| id.to_be_bytes().to_vec())
        .collect();
    let sessions = ServerSessions::new(20_000);
    assert!(ids.iter().all(|id| sessions.put(id.clone(), id.clone())));
    let mut taken = race(|| {
        ids.iter()
            .filter_map(|id| sessions.take(id))
            .collect::<Vec<_>>()
    })
    .concat();
    taken.sort();
    assert!(taken == ids, "{} sessions were taken", taken.len());
    assert_eq!(sessions.session_count(), 0);
}

#[test]
fn a_full_server_store_stays_at_its_limit_and_favours_new_sessions() {
    let sessions = ServerSessions::new(1000);
    for id in 0..10_000_u32 {
        assert!(sessions.put(id.to_be_bytes().to_vec(), vec![1]));
    }
    assert_eq!(sessions.session_count(), 1000);
    let kept = (9_500..10_000_u32)
        .filter(|id| sessions.get(&id.to_be_bytes()).is_some())
        .count();
    assert!(
        kept >= 495,
        "only {kept} of the last 500 sessions were kept"
    );
}

#[test]
fn a_ticket_is_still_there_thousands_of_handshakes_later() {
    const HANDSHAKES: u32 = 30_000;
    let id = |handshake: u32, ticket: u32| (2 * handshake + ticket).to_be_bytes();
    for delay in [2_500, 4_000] {
        let (sessions, mut resumed) = (ServerSessions::new(10_000), 0);
        for handshake in 0..HANDSHAKES {
            for ticket in 0..2 {
                sessions.put(id(handshake, ticket).to_vec(), vec![1]);
            }
            if let Some(earlier) = handshake.checked_sub(delay) {
                resumed += u32::from(sessions.take(&id(earlier, 0)).is_some());
            }
        }
        let percent = 100.0 * f64::from(resumed) / f64::from(HANDSHAKES - delay);
        assert!(percent >= 99.0, "{percent}% after {delay} handshakes");
    }
}

#[test]
fn a_full_client_store_forgets_the_least_recently_used_server() {
    let sessions = ClientSessions::new(10);
    let name = |number: u32| ServerName::try_from(format!("host{number}.test")).unwrap();
    let visit = |number| sessions.set_kx_hint(name(number), NamedGroup::X25519);
    (0..10).chain((0..10).rev()).chain(10..15).for_each(visit);
    let kept: Vec<_> = (0..10)
        .filter(|&number| sessions.kx_hint(&name(number)).is_some())
        .collect();
    assert_eq!(kept, [0, 1, 2, 3, 4]);
}

#[test]
fn a_store_with_no_room_says_so() {
    let sessions = ServerSessions::new(0);
    assert!(!sessions.can_cache() && !sessions.put(vec![1], vec![2]));
    assert!(ServerSessions::new(1).can_cache());
}

#[test]
fn debug_output_has_no_secrets() {
    let sessions = ServerSessions::new(1);
    sessions.put(vec![111], vec![222]);
    assert_eq!(
        format!("{sessions:?}"),
        "ServerSessions { sessions: 1, .. }"
    );
}
