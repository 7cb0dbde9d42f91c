//! A reverse proxy on hyper: plain HTTP/1.1 in, and TLS to one upstream through the pool.
//!
//! ```sh
//! cargo run --example reverse_proxy --features tls -- 127.0.0.1:8080 localhost 8443 ca.pem
//! ```
//!
//! `upstream.rs` has all that concerns the pool, and `proxy.rs` what any proxy does.

mod proxy;
#[cfg(test)]
mod tests;
mod upstream;

use std::error::Error;
use std::process::ExitCode;
use std::time::Duration;

use rainbarrel::tls::rustls::RootCertStore;
use rainbarrel::tls::rustls::pki_types::CertificateDer;
use rainbarrel::tls::rustls::pki_types::pem::PemObject;
use rainbarrel::tls::{HostEndpoint, Pool};
use tokio::net::TcpListener;

use upstream::Upstream;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

#[tokio::main]
async fn main() -> ExitCode {
    let Err(error) = run().await;
    eprintln!("{error}");
    ExitCode::FAILURE
}

async fn run() -> Result<std::convert::Infallible> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, host, port, roots] = &arguments[..] else {
        return Err(
            "usage: reverse_proxy LISTEN_ADDRESS UPSTREAM_HOST UPSTREAM_PORT ROOTS.pem".into(),
        );
    };
    let port = port.parse().map_err(|_| format!("{port:?} is no port"))?;
    let upstream = Upstream {
        pool: Pool::builder()
            .roots(read_roots(roots).map_err(|error| format!("{roots}: {error}"))?)
            .max_per_peer(256)
            .idle_timeout(Duration::from_secs(90))
            .build()?,
        endpoint: HostEndpoint::new(host, port)?.with_alpn(["http/1.1"]),
    };

    let listener = TcpListener::bind(listen).await;
    let listener = listener.map_err(|error| format!("cannot listen on {listen}: {error}"))?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        match listener.accept().await {
            Ok((client, _)) => {
                let _ = client.set_nodelay(true);
                let upstream = upstream.clone();
                tokio::spawn(proxy::serve(client, move |request| {
                    upstream.clone().send(request)
                }));
            }
            Err(error) => {
                // Most often the process is out of file descriptors, which passes.
                eprintln!("cannot accept: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

fn read_roots(path: &str) -> Result<RootCertStore> {
    let file = std::fs::read(path)?;
    // Behind a byte order mark, the first certificate would be passed over.
    let pem = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&file);
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem) {
        roots.add(certificate?)?;
    }
    if roots.is_empty() {
        return Err("it holds no certificate in PEM format".into());
    }
    Ok(roots)
}
