//! Accepting clients. The server is put together from actix's parts, so that a meter can sit under TLS and HTTP.

use std::convert::Infallible;
use std::io;
use std::net::TcpListener;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use actix_http::{Extensions, HttpService};
use actix_server::Server;
use actix_service::{Service, ServiceFactory, fn_factory, fn_service};
use futures_util::FutureExt;
use tiergrid_cluster::replication::{TLS_FIRST_BYTE, enter_worker};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::meter::{IDLE_MAX, Meter, Metered};
use super::phases::Phased;
use super::worker::{Site, Worker};

/// How long requests in flight get to finish when the node stops.
const SHUTDOWN_SECONDS: u64 = 2;
/// The time for a TLS handshake, and for a request's head, unless the client timeout is less.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the rest of a refused request is read, so that closing does not destroy the reply.
const LINGER: Duration = Duration::from_secs(1);

const USE_HTTPS: &str = concat!(
    "HTTP/1.1 400 Bad Request\r\ncontent-type: application/problem+json\r\nconnection: close\r\n\r\n",
    r#"{"type":"about:blank","title":"Bad Request","status":400,"code":"invalid_request","#,
    r#""detail":"this port speaks TLS: write https:// in the URL"}"#
);

type Stream = Either<Metered, Box<TlsStream<Metered>>>;

pub fn start(site: Site, listener: TcpListener, workers: usize, connections: usize) -> io::Result<Server> {
    let server = Server::build()
        .workers(workers)
        .max_concurrent_connections(connections.div_ceil(workers))
        .disable_signals()
        .shutdown_timeout(SHUTDOWN_SECONDS);
    let (stopping, patience) = (server.graceful_shutdown_signal(), site.client_timeout);
    let of_worker = move || {
        enter_worker();
        let (worker, stopping) = (Rc::new(Worker::new(site.clone())), stopping.clone());
        let https = site.credentials.https.subscribe();
        let http = HttpService::build()
            .keep_alive(IDLE_MAX)
            .client_request_timeout(HEAD_TIMEOUT.min(patience))
            .client_disconnect_timeout(LINGER)
            // A handler must end with its connection, or a waiting take would take entries for nobody.
            .h1_allow_half_closed(false)
            .graceful_shutdown_signal(move || {
                let stopping = stopping.clone();
                async move { stopping.notified().await }
            })
            .on_connect_ext(attach_meter)
            .h1(fn_service(move |request| worker.clone().answer(request).map(Ok::<_, Infallible>)));
        fn_factory(move || {
            let https = https.clone();
            http.new_service(()).map(move |http| {
                let http = Rc::new(http?);
                Ok::<_, ()>(fn_service(move |socket| {
                    converse(socket, https.borrow().clone(), http.clone(), patience).map(Ok::<_, Infallible>)
                }))
            })
        })
    };
    Ok(server.listen("http", listener, of_worker)?.run())
}

fn attach_meter(stream: &Stream, data: &mut Extensions) {
    let socket = match stream {
        Either::Left(socket) => socket,
        Either::Right(tls) => tls.get_ref().0,
    };
    data.insert(socket.meter.clone());
}

async fn converse(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    http: Rc<impl Service<(Stream, Option<std::net::SocketAddr>)>>,
    patience: Duration,
) {
    let Ok(from) = socket.set_nodelay(true).and_then(|()| socket.peer_addr()) else { return };
    let (socket, meter) = (Phased::new(socket), Rc::new(Meter::default()));
    let connection = async {
        let metered = Metered { socket: socket.clone(), meter: meter.clone() };
        let stream = match tls {
            None => Either::Left(metered),
            Some(tls) => {
                Either::Right(timeout(HEAD_TIMEOUT.min(patience), Box::pin(secure(metered, tls))).await??)
            }
        };
        // Whatever went wrong is the client's, and it has been told if it can be.
        let _ = http.call((stream, Some(from))).await;
        socket.finish().await
    };
    meter.watch(&socket, patience, pin!(connection)).await;
}

async fn secure(mut client: Metered, tls: TlsAcceptor) -> io::Result<Box<TlsStream<Metered>>> {
    if client.socket.peek().await? == Some(TLS_FIRST_BYTE) {
        return tls.accept(client).await.map(Box::new);
    }
    client.write_all(USE_HTTPS.as_bytes()).await?;
    client.shutdown().await?;
    timeout(LINGER, tokio::io::copy(&mut client.take(1 << 20), &mut tokio::io::sink())).await??;
    Err(io::ErrorKind::InvalidData.into())
}
