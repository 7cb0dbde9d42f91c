//! One HTTP/1.1 exchange on a connection that is checked out for it.

use std::error::Error;
use std::future::poll_fn;

use hyper::body::{Body, Incoming};
use hyper::client::conn::http1;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use rainbarrel::tls::{HostEndpoint, Pool};

/// Left to itself, hyper would start each exchange with 8 KiB, and pass a long reply on in small
/// pieces. This also limits the head of a response.
const READ_BUFFER_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub(crate) struct Upstream {
    pub(crate) pool: Pool,
    pub(crate) endpoint: HostEndpoint,
}

impl Upstream {
    /// Returns at the head of the response, whose body then streams.
    pub(crate) async fn send<B>(
        self,
        request: Request<B>,
    ) -> Result<Response<Incoming>, Box<dyn Error + Send + Sync>>
    where
        B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + 'static,
    {
        let checkout = self.pool.checkout(&self.endpoint).await?;
        // This sends nothing. It only sets up hyper's state.
        let (mut sender, mut connection) = http1::Builder::new()
            .read_buf_exact_size(Some(READ_BUFFER_BYTES))
            .handshake(TokioIo::new(checkout))
            .await?;
        let response = sender.send_request(request);

        tokio::spawn(async move {
            // hyper is ready for another request only once both messages are complete and the
            // upstream keeps the connection open. After any other end, the check-out is dropped.
            let is_complete = tokio::select! {
                biased;
                _ = poll_fn(|cx| connection.poll_without_shutdown(cx)) => false,
                ready = sender.ready() => ready.is_ok(),
            };
            let parts = connection.into_parts();
            if is_complete && parts.read_buf.is_empty() {
                parts.io.into_inner().release();
            }
        });
        Ok(response.await?)
    }
}
