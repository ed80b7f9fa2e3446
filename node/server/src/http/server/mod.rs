//! The HTTP threads. The server is put together from actix's parts, so that a meter can sit under TLS and HTTP.

mod acceptor;
mod batched_io;
mod connection_limits;
mod worker;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::TcpListener;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::time::Duration;

use actix_http::{Extensions, HttpService};
use actix_service::{Service, ServiceFactory, fn_service};
use futures_util::FutureExt;
use tiergrid_cluster::replication::{TLS_FIRST_BYTE, enter_worker};
use tiergrid_store::forbid_blocking;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use self::acceptor::{Acceptor, Admission, WorkerCommand};
use self::batched_io::BatchedSocket;
use self::connection_limits::{ConnectionLimiter, IDLE_MAX, LimitedSocket};
use self::worker::Worker;
use super::state::HttpState;

/// How long requests in flight get to finish when the node stops.
const SHUTDOWN_TIME: Duration = Duration::from_secs(2);
/// How long a connection may keep a spare descriptor.
const SPARE_TIME: Duration = Duration::from_secs(3);
/// The time for a TLS handshake, and for a request's head, unless the client timeout is less.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the rest of a refused request is read, so that closing does not destroy the reply.
const LINGER: Duration = Duration::from_secs(1);

const USE_HTTPS: &str = concat!(
    "HTTP/1.1 400 Bad Request\r\ncontent-type: application/problem+json\r\nconnection: close\r\n\r\n",
    r#"{"type":"about:blank","title":"Bad Request","status":400,"code":"invalid_request","#,
    r#""detail":"this port speaks TLS: write https:// in the URL"}"#
);

type Stream = Either<LimitedSocket, Box<TlsStream<LimitedSocket>>>;

/// The running HTTP threads. Each holds a receiver until it has ended.
pub struct Server {
    stopping: watch::Sender<bool>,
}

impl Server {
    /// Accepts no more clients, and returns when the requests in flight have ended or have had their time.
    pub async fn stop(self) {
        self.stopping.send_replace(true);
        let _ = timeout(2 * SHUTDOWN_TIME, self.stopping.closed()).await;
    }
}

async fn until_stopping(mut stopping: watch::Receiver<bool>) {
    let _ = stopping.wait_for(|is_stopping| *is_stopping).await;
}

pub fn start(
    state: HttpState,
    listener: TcpListener,
    workers: usize,
    connections: usize,
) -> io::Result<Server> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let stopping = watch::Sender::new(false);
    let start_worker = |number| {
        let ((sender, commands), state, stopping) =
            (mpsc::unbounded_channel(), state.clone(), stopping.subscribe());
        let run = move || {
            enter_worker();
            forbid_blocking();
            actix::System::new().block_on(run_thread(state, commands, stopping));
        };
        std::thread::Builder::new().name(format!("http-{number}")).spawn(run).map(|_| sender)
    };
    let workers = (0..workers).map(start_worker).collect::<io::Result<_>>()?;
    let acceptor = Acceptor::new(state.grid.host.descriptors().clone(), workers, connections);
    let stop = until_stopping(stopping.subscribe());
    tokio::spawn(async move {
        tokio::select! {
            never = acceptor.run(listener) => match never {},
            () = stop => {}
        }
    });
    Ok(Server { stopping })
}

/// Serves connections until the acceptor has ended.
async fn run_thread(
    state: HttpState,
    mut commands: mpsc::UnboundedReceiver<WorkerCommand>,
    stopping: watch::Receiver<bool>,
) {
    let client_timeout = state.client_timeout;
    let https = state.credentials.https.subscribe();
    let worker = Rc::new(Worker::new(state));
    let http = HttpService::build()
        .keep_alive(IDLE_MAX)
        .client_request_timeout(HEAD_TIMEOUT.min(client_timeout))
        .client_disconnect_timeout(LINGER)
        // A handler must end with its connection, or a waiting take would take entries for nobody.
        .h1_allow_half_closed(false)
        .graceful_shutdown_signal(move || until_stopping(stopping.clone()))
        .on_connect_ext(attach_limiter)
        .h1(fn_service(move |request| worker.clone().handle(request).map(Ok::<_, Infallible>)));
    let http = Rc::new(http.new_service(()).await.expect("the handler needs nothing to start"));
    let mut tasks = JoinSet::new();
    let mut connections = Connections::new();
    loop {
        let command = tokio::select! {
            command = commands.recv() => command,
            Some(_) = tasks.join_next() => continue,
        };
        match command {
            Some(WorkerCommand::Serve(socket, admission, slot)) => {
                let Ok(socket) = TcpStream::from_std(socket) else { continue };
                let (limiter, spare) = match admission {
                    Admission::Regular(permit) => (Rc::new(ConnectionLimiter::new(permit)), None),
                    Admission::Spare(spare) => (Rc::default(), Some(spare)),
                };
                let connection = serve_connection(
                    socket,
                    limiter.clone(),
                    https.borrow().clone(),
                    http.clone(),
                    client_timeout,
                );
                let task = tasks.spawn_local(async move {
                    let _slot = slot;
                    match spare {
                        None => connection.await,
                        Some(_spare) => drop(timeout(SPARE_TIME, connection).await),
                    }
                });
                connections.push_back((Rc::downgrade(&limiter), task));
                if connections.len() > 2 * tasks.len() {
                    connections.retain(|(_, task)| !task.is_finished());
                }
            }
            Some(WorkerCommand::Evict { count, idle_only }) => evict(&mut connections, count, idle_only),
            None => break,
        }
    }
    let _ = timeout(SHUTDOWN_TIME, async { while tasks.join_next().await.is_some() {} }).await;
}

/// The oldest first.
type Connections = VecDeque<(Weak<ConnectionLimiter>, AbortHandle)>;

fn evict(connections: &mut Connections, mut count: usize, idle_only: bool) {
    let mut close = |may_close: &dyn Fn(&ConnectionLimiter) -> bool| {
        connections.retain(|(limiter, task)| {
            let Some(limiter) = limiter.upgrade() else { return false };
            let is_closed = may_close(&limiter) && count > 0;
            if is_closed {
                task.abort();
                count -= 1;
            }
            !is_closed
        });
    };
    close(&ConnectionLimiter::check_idle);
    close(&|_| !idle_only);
}

fn attach_limiter(stream: &Stream, data: &mut Extensions) {
    let socket = match stream {
        Either::Left(socket) => socket,
        Either::Right(tls) => tls.get_ref().0,
    };
    data.insert(socket.limiter.clone());
}

async fn serve_connection(
    socket: TcpStream,
    limiter: Rc<ConnectionLimiter>,
    tls: Option<TlsAcceptor>,
    http: Rc<impl Service<(Stream, Option<std::net::SocketAddr>)>>,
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
        // Whatever went wrong is the client's, and it has been told if it can be.
        let _ = http.call((stream, Some(from))).await;
        socket.finish().await
    };
    limiter.supervise(&socket, client_timeout, pin!(connection)).await;
}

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
