//! The clients' side: pass each request on, and its response back.

use std::convert::Infallible;
use std::fmt::Display;

use http_body_util::{Either, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderMap, HeaderName};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};

/// Serves one client until it leaves. If it leaves early, the future of `forward` is dropped.
pub(crate) async fn serve<F, E>(
    client: impl AsyncRead + AsyncWrite + Unpin,
    forward: impl Fn(Request<Incoming>) -> F,
) where
    F: Future<Output = Result<Response<Incoming>, E>>,
    E: Display,
{
    let service = service_fn(|mut request: Request<Incoming>| {
        remove_hop_by_hop(request.headers_mut());
        *request.version_mut() = Version::HTTP_11;
        let response = forward(request);
        async { Ok::<_, Infallible>(relay(response.await)) }
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new());
    // An error here is the client's going away, or the upstream's in the middle of a body.
    let _ = server.serve_connection(TokioIo::new(client), service).await;
}

fn relay(
    response: Result<Response<Incoming>, impl Display>,
) -> Response<Either<Incoming, Empty<Bytes>>> {
    match response {
        Ok(mut response) => {
            remove_hop_by_hop(response.headers_mut());
            response.map(Either::Left)
        }
        Err(error) => {
            eprintln!("the upstream failed: {error}");
            let mut response = Response::new(Either::Right(Empty::new()));
            *response.status_mut() = StatusCode::BAD_GATEWAY;
            response
        }
    }
}

/// These describe one connection, not the message. hyper itself redoes `Transfer-Encoding`.
fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let lists = headers.get_all(header::CONNECTION).iter();
    let named: Vec<HeaderName> = lists
        .flat_map(|list| list.as_bytes().split(|&byte| byte == b','))
        .filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok())
        .collect();
    let always = [
        header::CONNECTION,
        header::PROXY_AUTHORIZATION,
        header::TE,
        header::UPGRADE,
        const { HeaderName::from_static("keep-alive") },
    ];
    for name in named.iter().chain(&always) {
        headers.remove(name);
    }
}
