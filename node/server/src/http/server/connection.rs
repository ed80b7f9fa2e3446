//! One client connection: the TLS handshake if there is one, then HTTP, both under its [`ConnectionLimiter`].

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use actix_http::Extensions;
use actix_service::Service;
use tiergrid_cluster::replication::TLS_FIRST_BYTE;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::batched_io::BatchedSocket;
use super::connection_limits::{ConnectionLimiter, LimitedSocket};

/// The time for a TLS handshake, and for a request's head, unless the client timeout is less.
pub const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the rest of a refused request is drained. Closing with unread input would reset the connection, and the
/// client could lose the response.
pub const LINGER: Duration = Duration::from_secs(1);

const USE_HTTPS: &str = concat!(
    "HTTP/1.1 400 Bad Request\r\ncontent-type: application/problem+json\r\nconnection: close\r\n\r\n",
    r#"{"type":"about:blank","title":"Bad Request","status":400,"code":"invalid_request","#,
    r#""detail":"this port speaks TLS: write https:// in the URL"}"#
);

pub type Stream = Either<LimitedSocket, Box<TlsStream<LimitedSocket>>>;

/// Puts the limiter into actix's connection data, where the worker finds it for each request.
pub fn attach_limiter(stream: &Stream, data: &mut Extensions) {
    let socket = match stream {
        Either::Left(socket) => socket,
        Either::Right(tls) => tls.get_ref().0,
    };
    data.insert(socket.limiter.clone());
}

pub async fn serve_connection(
    socket: TcpStream,
    limiter: Rc<ConnectionLimiter>,
    tls: Option<TlsAcceptor>,
    http: Rc<impl Service<(Stream, Option<SocketAddr>)>>,
    client_timeout: Duration,
) {
    let Ok(from) = socket.set_nodelay(true).and_then(|()| socket.peer_addr()) else { return };
    let socket = BatchedSocket::new(socket);
    let connection = async {
        let limited = LimitedSocket { socket: socket.clone(), limiter: limiter.clone() };
        let stream = match tls {
            None => Either::Left(limited),
            Some(tls) => Either::Right(
                timeout(HEAD_TIMEOUT.min(client_timeout), Box::pin(accept_tls(limited, tls))).await??,
            ),
        };
        // An error here is the client's fault, and actix has already sent a response if it could.
        let _ = http.call((stream, Some(from))).await;
        socket.finish().await
    };
    limiter.supervise(&socket, client_timeout, pin!(connection)).await;
}

/// Runs the TLS handshake. A client that speaks plain HTTP is told to use https.
async fn accept_tls(
    mut client: LimitedSocket,
    tls: TlsAcceptor,
) -> io::Result<Box<TlsStream<LimitedSocket>>> {
    if client.socket.peek().await? == Some(TLS_FIRST_BYTE) {
        return tls.accept(client).await.map(Box::new);
    }
    client.write_all(USE_HTTPS.as_bytes()).await?;
    client.shutdown().await?;
    timeout(LINGER, tokio::io::copy(&mut client.take(1 << 20), &mut tokio::io::sink())).await??;
    Err(io::ErrorKind::InvalidData.into())
}
