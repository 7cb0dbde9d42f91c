//! Passwords, ACL users and TLS, and that no secret leaks.

use crate::support::*;
use rainbarrel::fleet::{AlarmKind, Error, NearCacheBuilder};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::{ClientConfig, RootCertStore};
use std::fmt::{Debug, Write};
use std::fs;
use std::sync::Mutex;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber, field::Field};

/// The rules that docs/fleet.md gives.
const RULES: &str = "~t:* +get +pttl +set +del +eval +client|tracking";

fn with_login(server: &Server, login: &str) -> String {
    server.url().replace("://", &format!("://{login}@"))
}

async fn refusal(builder: NearCacheBuilder<u64>) -> String {
    let error = within(builder.connect()).await.unwrap_err();
    assert!(matches!(error, Error::Unusable { .. }), "{error}");
    error.to_string()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_password_or_a_user_with_the_documented_rules_gets_in() {
    let server = Server::start(&format!(
        "requirepass p@ss/word\nuser app on >secret {RULES}"
    ));
    let by_password = node(&with_login(&server, ":p%40ss%2Fword")).await;
    let by_user = node(&with_login(&server, "app:secret")).await;
    let by_builder =
        connect(builder(&with_login(&server, ":wrong")).credentials("app", "secret")).await;
    hold(&by_user, "key", 1).await;
    assert_eq!(get(&by_password, "key").await, Some(1));
    by_builder.invalidate("key").await.unwrap();
    by_user.synchronize().await.unwrap();
    assert_eq!(get(&by_user, "key").await, None);

    assert!(
        refusal(builder(&server.url()))
            .await
            .ends_with("it needs a password")
    );
    assert!(
        refusal(builder(&with_login(&server, "app:wrong")))
            .await
            .ends_with("rejects the user or the password")
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn a_server_of_another_kind_is_refused_by_name() {
    let (server, bus) = (Server::start(""), Port::reserve());
    let clustered = Server::start(&format!(
        "cluster-enabled yes\ncluster-port {}",
        bus.number()
    ));
    for (url, problem) in [
        (
            server.url().replace("://", "+cluster://"),
            "needs a redis:// URL",
        ),
        (
            server.url().replace("://", "+sentinel://") + "/main",
            "needs a redis:// URL",
        ),
        (clustered.url(), "needs a redis+cluster:// URL"),
        (server.url() + "/99", "no such database"),
    ] {
        let refusal = refusal(builder(&url)).await;
        assert!(refusal.contains(problem), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn without_tracking_nothing_is_cached() {
    let (server, alarms) = (
        Server::start(&format!("user app on >secret {RULES}")),
        AlarmLog::default(),
    );
    let url = with_login(&server, "app:secret");
    let node = connect(builder(&url).on_alarm(alarms.callback())).await;
    server.run("ACL SETUSER app -client");
    let error = builder(&url).connect().await.unwrap_err();
    assert!(matches!(error, Error::TrackingDenied { .. }), "{error}");

    server.run("CLIENT KILL USER app");
    let cause = alarms.expect(AlarmKind::Misconfigured, true).await;
    assert!(
        matches!(cause, Some(Error::TrackingDenied { .. })),
        "{cause:?}"
    );
    assert_eq!(
        (load(&node, "key", 1).await, load(&node, "key", 2).await),
        (1, 2)
    );
    assert!(!server.has("t:key"));
}

static LOG: Mutex<String> = Mutex::new(String::new());

/// Keeps the fields of every event in the process.
struct Logger;

impl Subscriber for Logger {
    fn event(&self, event: &Event<'_>) {
        event.record(&mut |_: &Field, value: &dyn Debug| {
            writeln!(LOG.lock().unwrap(), "{value:?}").unwrap()
        });
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        unreachable!("spans are not enabled")
    }

    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn no_secret_is_in_a_log_an_error_or_debug() {
    tracing::subscriber::set_global_default(Logger).unwrap();
    tracing::callsite::rebuild_interest_cache();
    let server = Server::start("user app on >hunter2 ~* +@all");
    // This one's error for an unknown command quotes the login.
    let without_hello = Server::start("rename-command HELLO \"\"");
    let builder_for =
        |server| builder(&with_login(server, "app:hunter2")).sentinel_credentials("app", "hunter2");
    let mut shown = format!("{:?}", builder_for(&server).credentials("app", "hunter2"));
    shown += &refusal(builder_for(&without_hello)).await;

    let node = connect(builder_for(&server).prefix("secrets:")).await;
    server.run("ACL SETUSER app resetpass >other");
    server.run("CLIENT KILL USER app");
    let is_logged = || {
        LOG.lock()
            .unwrap()
            .contains(&format!("{}: it rejects the user", server.port.number()))
    };
    eventually("the log", async || is_logged()).await;
    shown += &format!(
        "{node:?} {:?} {}",
        node.invalidate("key").await,
        LOG.lock().unwrap()
    );
    assert!(!shown.contains("hunter2"), "{shown}");
}

fn authority() -> CertifiedIssuer<'static, KeyPair> {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs valkey-server or redis-server"]
async fn tls_verifies_the_servers_certificate_and_can_show_its_own() {
    let (trusted, key) = (authority(), KeyPair::generate().unwrap());
    let mut params = CertificateParams::new(["cache.example.test".to_owned()]).unwrap();
    params
        .distinguished_name
        .push(rcgen::DnType::CommonName, "cache");
    let certificate = params.signed_by(&key, &trusted).unwrap();
    let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let mut config = format!("tls-port {}\ntls-auth-clients yes\n", port.number());
    for (name, pem) in [
        ("ca-cert", trusted.pem()),
        ("cert", certificate.pem()),
        ("key", key.serialize_pem()),
    ] {
        let path = folder.path().join(name);
        fs::write(&path, pem).unwrap();
        writeln!(config, "tls-{name}-file {path:?}").unwrap();
    }
    let server = Server::start(&config);
    server.run("PING");
    let url = format!("rediss://127.0.0.1:{}", port.number());
    let trusting = |authority: &CertifiedIssuer<'_, KeyPair>| {
        let mut roots = RootCertStore::empty();
        roots.add(authority.der().clone()).unwrap();
        let key = key.serialize_der().try_into().unwrap();
        #[allow(deprecated, reason = "ring is quick to build")]
        let provider = rustls::crypto::ring::default_provider().into();
        let config =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config.unwrap().with_root_certificates(roots);
        builder(&url).tls_config(
            config
                .with_client_auth_cert(vec![certificate.der().clone()], key)
                .unwrap(),
        )
    };

    let secure = connect(trusting(&trusted).tls_server_name("cache.example.test")).await;
    hold(&secure, "key", 1).await;
    server.run("DEL t:key");
    secure.synchronize().await.unwrap();
    assert_eq!(get(&secure, "key").await, None);

    for builder in [
        trusting(&trusted),
        trusting(&trusted).tls_server_name("other.example.test"),
        trusting(&authority()).tls_server_name("cache.example.test"),
        builder(&url).tls_server_name("cache.example.test"),
    ] {
        let refusal = refusal(builder).await;
        assert!(refusal.contains("invalid peer certificate"), "{refusal}");
    }
}
