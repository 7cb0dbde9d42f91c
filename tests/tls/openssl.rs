//! Resumption against another implementation. `.ci/tls.sh` installs `openssl` and runs these.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use rainbarrel::tls::rustls::ProtocolVersion;
use rainbarrel::tls::{Pool, ServerSessions};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;

use crate::support::*;

/// Ends with the test, however that ends.
struct OpenSsl(Child);

impl OpenSsl {
    fn start(directory: &Path, arguments: &str) -> Self {
        let mut command = Command::new("openssl");
        command
            .args(arguments.split_whitespace())
            .current_dir(directory);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        Self(
            command
                .spawn()
                .expect("these tests need `openssl` on the PATH"),
        )
    }
}

impl Drop for OpenSsl {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn pem_files() -> TempDir {
    let (directory, leaf) = (TempDir::new().unwrap(), CA.issue());
    for (name, pem) in [
        ("ca.pem", CA.0.pem()),
        ("cert.pem", leaf.certificate.pem()),
        ("key.pem", leaf.key.serialize_pem()),
    ] {
        std::fs::write(directory.path().join(name), pem).unwrap();
    }
    directory
}

/// Lets `s_client` connect once for each of `sessions`, and says which times it resumed.
async fn s_client_resumes(version: &str, sessions: &[&str]) -> Vec<bool> {
    let (files, pool) = (
        pem_files(),
        Pool::builder().handshake_timeout(NEVER).build().unwrap(),
    );
    let mut config = server_config();
    config.session_storage = ServerSessions::new(100);
    let (config, listener) = (Arc::new(config), TcpListener::bind(LOOPBACK).await.unwrap());
    let address = listener.local_addr().unwrap();

    let mut resumed = Vec::new();
    for session in sessions {
        let arguments = format!(
            "s_client -connect {address} {version} {session} -ign_eof -CAfile ca.pem -verify_return_error \
             -servername a.example.test -verify_hostname a.example.test"
        );
        let mut client = OpenSsl::start(files.path(), &arguments);
        let (socket, _) = soon(listener.accept()).await.unwrap();
        let connection = soon(pool.accept(socket, Arc::clone(&config)))
            .await
            .unwrap();
        connection.send("greetings\n").await.unwrap();
        connection.close();

        let stdout = client.0.stdout.take().unwrap();
        let output = soon(spawn_blocking(|| std::io::read_to_string(stdout)))
            .await
            .unwrap()
            .unwrap();
        // It prints "closed" for `close_notify` only.
        assert!(
            output.contains("greetings\n") && output.contains("closed\n"),
            "{output}"
        );
        assert_eq!(
            output.contains("Reused, "),
            connection.is_resumed(),
            "{output}"
        );
        resumed.push(connection.is_resumed());
    }
    resumed
}

const SAVE_THEN_OFFER_TWICE: [&str; 3] = [
    "-sess_out session.pem",
    "-sess_in session.pem",
    "-sess_in session.pem",
];

#[tokio::test]
#[ignore = "needs the openssl program"]
async fn s_client_resumes_a_tls12_session_many_times() {
    assert_eq!(
        s_client_resumes("-tls1_2", &SAVE_THEN_OFFER_TWICE).await,
        [false, true, true]
    );
}

#[tokio::test]
#[ignore = "needs the openssl program"]
async fn s_client_resumes_with_a_tls13_ticket_only_once() {
    assert_eq!(
        s_client_resumes("-tls1_3", &SAVE_THEN_OFFER_TWICE).await,
        [false, true, false]
    );
}

/// Waits until `s_server` says which port it was given.
async fn listening_address(server: &mut OpenSsl) -> SocketAddr {
    let mut stdout = BufReader::new(server.0.stdout.take().unwrap());
    let (address, stdout) = soon(spawn_blocking(move || {
        let mut lines = stdout.by_ref().lines().map(Result::unwrap);
        (
            lines.find_map(|line| line.strip_prefix("ACCEPT ")?.parse().ok()),
            stdout,
        )
    }))
    .await
    .unwrap();
    server.0.stdout = Some(stdout.into_inner());
    address.expect("s_server ended before it listened")
}

#[tokio::test]
#[ignore = "needs the openssl program"]
async fn the_pool_resumes_with_s_server_by_ticket_and_by_session_id() {
    let files = pem_files();
    for (flags, version) in [
        ("-tls1_2", ProtocolVersion::TLSv1_2),
        ("-tls1_2 -no_ticket", ProtocolVersion::TLSv1_2),
        ("-tls1_3", ProtocolVersion::TLSv1_3),
        ("-tls1_3 -no_ticket", ProtocolVersion::TLSv1_3),
    ] {
        let arguments =
            format!("s_server -accept {LOOPBACK} -cert cert.pem -key key.pem -www {flags}");
        let mut server = OpenSsl::start(files.path(), &arguments);
        let (endpoint, pool) = (
            endpoint(listening_address(&mut server).await, "a"),
            Pool::builder()
                .roots(CA.roots())
                .handshake_timeout(NEVER)
                .build()
                .unwrap(),
        );
        for resumed in [false, true, true] {
            // The server closes after each page, so each `get` dials.
            let connection = soon(pool.get(&endpoint)).await.unwrap();
            connection.send("GET / HTTP/1.0\r\n\r\n").await.unwrap();
            let mut page = String::new();
            // Some versions end the page without `close_notify`.
            let _ = soon(connection.reader().await.read_to_string(&mut page)).await;
            assert!(
                page.contains(if resumed { "Reused, " } else { "New, " }),
                "{flags}: {page}"
            );
            assert_eq!(
                (connection.is_resumed(), connection.protocol_version()),
                (resumed, Some(version))
            );
        }
    }
}
