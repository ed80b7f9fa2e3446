//! Limits the memory and time that one connection may take, and closes it when it exceeds them.
//!
//! actix limits the size of a request's head and the time to send it. This module adds limits for what actix leaves
//! open: a response that the client does not read, the total of many unfinished heads, and pipelined requests, which
//! take far more memory once parsed than on the wire.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use actix_http::Extensions;
use actix_web::HttpResponse;
use actix_web::body::{BodySize, MessageBody};
use actix_web::http::header::CONTENT_LENGTH;
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::time::sleep;
use tracing::debug;

use super::batched_io::BatchedSocket;
use crate::descriptors::ClientPermit;

/// How long a connection is kept between requests.
pub const IDLE_MAX: Duration = Duration::from_secs(120);
/// Reading pauses while this many requests are queued behind the one being served. It equals actix's own limit,
/// beyond which actix would busy-loop.
const PIPELINED_MAX: usize = 16;
/// The approximate memory of a parsed request.
const PARSED_REQUEST_BYTES: usize = 6 << 10;
/// actix refuses a longer head.
const HEAD_BYTES_MAX: usize = 128 << 10;
/// When a thread's connections together hold more undispatched input than this, those that hold more than
/// [`HEAVY_CONNECTION_BYTES`] are closed.
const THREAD_BYTES_MAX: usize = 16 << 20;
const HEAVY_CONNECTION_BYTES: usize = 16 << 10;

thread_local!(static THREAD_BYTES: Cell<usize> = const { Cell::new(0) });

/// One connection's usage. It is shared by its socket, its running handler and the task that supervises it.
#[derive(Default)]
pub struct ConnectionLimiter {
    /// `None` for a connection on a spare descriptor.
    permit: Option<ClientPermit>,
    /// actix's connection data. See [`Self::pipelined`].
    data: OnceCell<Weak<Extensions>>,
    /// Whether a handler is running.
    serving: Cell<bool>,
    /// Whether the last reply was a stream, which may be silent for long.
    streaming: Cell<bool>,
    /// Whether nothing was read or written since the last round of eviction.
    unused: Cell<bool>,
    /// An estimate of the bytes read for requests that have not reached their handlers.
    undispatched_bytes: Cell<usize>,
    /// This connection's part of [`THREAD_BYTES`].
    charged: Cell<usize>,
    reading_paused: Cell<bool>,
    /// A duplicate of the socket's descriptor, made once the client pipelines requests. It reveals that the client has
    /// closed the connection even while reading is paused.
    hangup_watch: OnceCell<Option<(AsyncFd<OwnedFd>, ClientPermit)>>,
    hangup_watch_wanted: Cell<bool>,
    /// Whether anything was written since the last check.
    wrote: Cell<bool>,
    write_blocked: Cell<bool>,
}

impl ConnectionLimiter {
    pub fn new(permit: ClientPermit) -> Self {
        let mut limiter = Self::default();
        limiter.permit = Some(permit);
        limiter
    }

    /// Whether the connection has been idle since the previous call.
    pub fn check_idle(&self) -> bool {
        self.unused.replace(true) && !(self.serving.get() || self.streaming.get() || self.write_blocked.get())
    }

    /// How many parsed requests wait in actix's queue. actix does not tell, but the connection and each queued request
    /// hold one reference to the connection data, so the reference count does.
    fn pipelined(&self) -> usize {
        self.data.get().map_or(0, |data| data.strong_count().saturating_sub(1))
    }

    /// Sets this connection's part of the thread's total. Returns whether the connection may stay open.
    fn charge(&self, bytes: usize) -> bool {
        let total = THREAD_BYTES.get() + bytes - self.charged.replace(bytes);
        THREAD_BYTES.set(total);
        bytes <= HEAVY_CONNECTION_BYTES || total <= THREAD_BYTES_MAX
    }

    fn has_hung_up(&self, context: &mut Context<'_>) -> bool {
        let Some(Some((hangup_watch, _))) = self.hangup_watch.get() else { return false };
        while let Poll::Ready(Ok(mut event)) = hangup_watch.poll_read_ready(context) {
            if event.ready().is_read_closed() {
                return true;
            }
            event.clear_ready();
        }
        false
    }

    /// Runs a connection until it ends, or has to be cut off.
    pub async fn supervise(
        &self,
        socket: &BatchedSocket,
        client_timeout: Duration,
        mut connection: Pin<&mut impl Future>,
    ) {
        let mut stalled = pin!(self.stalled(socket, client_timeout));
        poll_fn(|context| {
            socket.resume_output(context);
            if !self.serving.get() && self.pipelined() == 0 && socket.read_ahead(context) {
                return Poll::Pending;
            }
            // A handler must end with its connection, also while nothing is being read.
            let abandoned = self.has_hung_up(context) && self.serving.get();
            if abandoned || connection.as_mut().poll(context).is_ready() {
                return Poll::Ready(());
            }
            let pipelined = self.pipelined();
            let heads_max = (pipelined + usize::from(!self.serving.get())) * HEAD_BYTES_MAX;
            if !self.charge(self.undispatched_bytes.get().min(heads_max) + pipelined * PARSED_REQUEST_BYTES) {
                debug!("a connection was closed for the memory that its input takes");
                return Poll::Ready(());
            }
            // The next read creates `hangup_watch`.
            let wants_hangup_watch = pipelined > 0 && !self.hangup_watch_wanted.replace(true);
            if wants_hangup_watch || (pipelined < PIPELINED_MAX && self.reading_paused.take()) {
                context.waker().wake_by_ref();
            }
            stalled.as_mut().poll(context)
        })
        .await;
    }

    /// Returns when the client has read none of a response for `client_timeout`, or has been idle for [`IDLE_MAX`].
    /// It counts timer ticks instead of reading the clock, so requests pay nothing for it, and a pause of this process
    /// is not blamed on the client.
    async fn stalled(&self, socket: &BatchedSocket, client_timeout: Duration) {
        let interval = (client_timeout / 4).min(IDLE_MAX / 12);
        let mut blocked = Duration::ZERO;
        let mut idle = Duration::ZERO;
        while blocked < client_timeout && idle < IDLE_MAX {
            sleep(interval).await;
            let quiet = !self.wrote.take();
            let is_blocked = self.write_blocked.get() || socket.is_blocked();
            blocked = if quiet && is_blocked { blocked + interval } else { Duration::ZERO };
            idle = if quiet && !self.serving.get() && blocked.is_zero() {
                idle + interval
            } else {
                Duration::ZERO
            };
        }
        debug!(?blocked, ?idle, "a stalled connection was closed");
    }

    fn record_write(&self, outcome: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.unused.set(false);
        self.write_blocked.set(outcome.is_pending());
        self.wrote.set(self.wrote.get() || outcome.is_ready());
        outcome
    }
}

impl Drop for ConnectionLimiter {
    fn drop(&mut self) {
        self.charge(0);
    }
}

/// Marks a connection as running a handler, until this is dropped.
pub struct HandlerGuard(Rc<ConnectionLimiter>);

impl HandlerGuard {
    pub fn begin(request: &mut actix_http::Request) -> Option<Self> {
        let data = request.take_conn_data()?;
        let limiter = data.get::<Rc<ConnectionLimiter>>()?.clone();
        limiter.data.get_or_init(|| Rc::downgrade(&data));
        drop(data);
        limiter.serving.set(true);
        let left = if limiter.pipelined() > 0 {
            limiter.undispatched_bytes.get().saturating_sub(size_on_wire(request))
        } else {
            0
        };
        limiter.undispatched_bytes.set(left);
        Some(Self(limiter))
    }

    pub fn end_with(self, reply: &HttpResponse) {
        self.0.streaming.set(reply.body().size() == BodySize::Stream);
    }
}

/// A slight overestimate of a request's size on the wire. A chunked body is not counted.
fn size_on_wire(request: &actix_http::Request) -> usize {
    let headers = request.head().headers();
    let target = request.uri().path_and_query();
    let body = headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<u32>().ok());
    let lines: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    64 + target.map_or(0, |target| target.as_str().len()) + lines + body.unwrap_or_default() as usize
}

impl Drop for HandlerGuard {
    fn drop(&mut self) {
        self.0.serving.set(false);
        if self.0.pipelined() == 0 {
            self.0.undispatched_bytes.set(0);
        }
    }
}

/// A socket that reports its traffic to its limiter, and stops reading while too many requests are queued.
pub struct LimitedSocket {
    pub socket: BatchedSocket,
    pub limiter: Rc<ConnectionLimiter>,
}

impl AsyncRead for LimitedSocket {
    #[allow(
        deprecated,
        reason = "its replacement is `unsafe` for the sake of borrowed descriptors, and ours is owned"
    )]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { socket, limiter } = self.get_mut();
        if limiter.hangup_watch_wanted.get() && limiter.hangup_watch.get().is_none() {
            limiter.hangup_watch.get_or_init(|| {
                let permit = limiter.permit.as_ref()?.try_another()?;
                let hangup_watch = socket.duplicate_descriptor().ok()?;
                Some((AsyncFd::with_interest(hangup_watch, Interest::READABLE).ok()?, permit))
            });
            // So that `supervise` begins to wait on it.
            context.waker().wake_by_ref();
        }
        if limiter.pipelined() >= PIPELINED_MAX {
            limiter.reading_paused.set(true);
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(socket).poll_read(context, buffer))?;
        limiter.unused.set(false);
        limiter
            .undispatched_bytes
            .set(limiter.undispatched_bytes.get().saturating_add(buffer.filled().len() - before));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for LimitedSocket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { socket, limiter } = self.get_mut();
        limiter.record_write(Pin::new(socket).poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { socket, limiter } = self.get_mut();
        limiter.record_write(Pin::new(socket).poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
