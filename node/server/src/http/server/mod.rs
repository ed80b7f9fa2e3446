//! The HTTP server: one [`acceptor`] task, which deals connections out to threads that each have their own runtime.
//!
//! A connection's bytes pass through these layers, from the socket up: [`batched_io`], [`connection_limits`], TLS,
//! actix's HTTP/1 codec, and the thread's [`worker`]. The server is assembled from `actix-http`, and not taken whole
//! from `actix-web`, so that the first two can sit below TLS. Nothing on these threads may block.

mod acceptor;
mod batched_io;
mod connection;
mod connection_limits;
mod worker;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::TcpListener;
use std::rc::{Rc, Weak};
use std::time::Duration;

use actix_http::HttpService;
use actix_service::{ServiceFactory, fn_service};
use futures_util::FutureExt;
use tiergrid_cluster::replication::enter_worker;
use tiergrid_store::forbid_blocking;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;

use self::acceptor::{Acceptor, Admission, WorkerCommand};
use self::connection::{HEAD_TIMEOUT, LINGER, attach_limiter, serve_connection};
use self::connection_limits::{ConnectionLimiter, IDLE_MAX};
pub use self::worker::Worker;
use super::state::HttpState;

/// How long requests in flight get to finish when the node stops.
const SHUTDOWN_TIME: Duration = Duration::from_secs(2);
/// How long a connection may keep a spare descriptor.
const SPARE_TIME: Duration = Duration::from_secs(3);

/// The running HTTP threads. Each holds a receiver of `stopping` until it ends, which is how `stop` waits for them.
pub struct Server {
    stopping: watch::Sender<bool>,
}

impl Server {
    /// Stops accepting, and returns when the requests in flight have finished or the grace period is over.
    pub async fn stop(self) {
        self.stopping.send_replace(true);
        let _ = timeout(2 * SHUTDOWN_TIME, self.stopping.closed()).await;
    }
}

async fn until_stopping(mut stopping: watch::Receiver<bool>) {
    let _ = stopping.wait_for(|is_stopping| *is_stopping).await;
}

/// Starts serving on `listener`. Call it on a Tokio runtime, where the accept loop then runs.
pub fn serve(
    state: HttpState,
    listener: TcpListener,
    workers: usize,
    connections: usize,
) -> io::Result<Server> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?;
    let stopping = watch::Sender::new(false);
    let start_worker = |number| {
        let (sender, commands) = mpsc::unbounded_channel();
        let state = state.clone();
        let stopping = stopping.subscribe();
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
        // A handler must end with its connection, or a waiting take would remove entries that no client receives.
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
            Some(WorkerCommand::Serve { socket, admission, slot }) => {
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

/// A thread's connections, oldest first.
type Connections = VecDeque<(Weak<ConnectionLimiter>, AbortHandle)>;

/// Closes up to `count` connections: first idle ones, then busy ones unless `idle_only`.
fn evict(connections: &mut Connections, mut count: usize, idle_only: bool) {
    let mut close = |may_close: &dyn Fn(&ConnectionLimiter) -> bool| {
        connections.retain(|(limiter, task)| {
            let Some(limiter) = limiter.upgrade() else { return false };
            // `may_close` comes first, because `check_idle` must see every connection in every round.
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
