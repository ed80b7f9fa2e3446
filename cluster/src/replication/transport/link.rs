//! The calling end of a connection. It connects when there is something to send.

use std::collections::HashMap;
use std::io;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tiergrid_api::codec;
use tokio::io::AsyncWriteExt;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, timeout};
use tracing::debug;

use super::connection::Connection;
use super::frame::{self, CallId, Kind};
use super::handshake::{self, Callee, ConnectError, Member};
use super::synced_position::SyncedPosition;
use super::{CallError, ConnectionClass, Context, Service};
use crate::NodeId;
use crate::coverage::Branch;
use crate::replication::platform::DialError;

/// How long a call to a member waits for its connection. The attempt goes on, for the calls after it.
const CONNECT_WAIT: Duration = Duration::from_secs(1);
/// The limit for resolving the address and opening a socket, which takes one round trip.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(1900);
/// The limit for the handshake, which takes up to three round trips.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
/// A failure to connect is reported for this long.
const FAILURE_AGE_MAX: Duration = Duration::from_secs(2);
/// After a failure to connect, calls fail at once for this long.
const RECONNECT_DELAY: Duration = Duration::from_millis(40);
/// Replaces [`RECONNECT_DELAY`] after a permanent failure, and for a name that does not resolve, which costs a name
/// server several queries each time.
const LOOKUP_DELAY: Duration = Duration::from_millis(500);
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// An unused connection is closed after this many checks.
const IDLE_CHECKS_MAX: u32 = 60;
/// A peer cannot reply in the middle of a long message, so each piece of this size that it accepts counts as a sign
/// of life.
const PIECE_BYTES: usize = 256 << 10;
/// While this much waits to be written, calls are refused.
const QUEUED_BYTES_MAX: usize = 64 << 20;

pub(super) enum LinkTarget {
    Node(NodeId),
    Address(String),
    Anonymous(String),
}

pub(super) struct Link {
    context: Arc<Context>,
    target: LinkTarget,
    class: ConnectionClass,
    state: Mutex<State>,
    queued: Notify,
}

#[derive(Default)]
struct State {
    out: Vec<u8>,
    waiting: HashMap<CallId, oneshot::Sender<Result<Bytes, CallError>>>,
    last_queued: CallId,
    /// Calls up to this one have been given to the socket.
    last_written: CallId,
    /// Whether anything was written since the peer was last heard.
    unanswered: bool,
    /// How many checks in a row found `unanswered` set.
    silent_checks: u32,
    running: bool,
    /// Until when calls fail at once, and with what.
    failed: Option<(Instant, CallError)>,
}

impl Link {
    pub fn new(context: Arc<Context>, target: LinkTarget, class: ConnectionClass) -> Arc<Self> {
        Arc::new(Self { context, target, class, state: Mutex::default(), queued: Notify::new() })
    }

    pub fn send(self: Arc<Self>, service: Service, request: &impl Serialize) -> PendingCall {
        let (sender, reply) = oneshot::channel();
        let mut state = self.state.lock();
        let id = CallId(state.last_queued.0 + 1);
        state.last_queued = id;
        let was_empty = state.out.is_empty();
        let refusal =
            if let Some((_, error)) = state.failed.as_ref().filter(|(until, _)| Instant::now() < *until) {
                Some(error.clone())
            } else if state.out.len() > QUEUED_BYTES_MAX {
                Some(CallError::NotSent("too much is waiting to be sent to the peer".into()))
            } else if !frame::write(&mut state.out, Kind::Call(service), id, request) {
                Some(CallError::NotSent("the message is too large for a peer link".into()))
            } else {
                None
            };
        if let Some(error) = refusal {
            let _ = sender.send(Err(error));
            drop(state);
        } else {
            state.waiting.insert(id, sender);
            let start = !mem::replace(&mut state.running, true);
            drop(state);
            if start {
                let key = if let LinkTarget::Node(node) = self.target { node.get() } else { 0 };
                self.context.threads.runtime(key.wrapping_add(self.class as u64)).spawn(self.clone().run());
            }
            if was_empty {
                self.queued.notify_one();
            }
        }
        PendingCall { link: self, id, reply, answered: false }
    }

    /// Why the last attempt to connect failed, if that was recently, and certainly after `since`.
    pub fn connect_failure(&self, since: Instant) -> Option<CallError> {
        let (until, error) = self.state.lock().failed.clone()?;
        (until > since + LOOKUP_DELAY && Instant::now() < until + FAILURE_AGE_MAX).then_some(error)
    }

    async fn run(self: Arc<Self>) {
        let connected = tokio::select! {
            connected = self.connect() => connected,
            never = self.fail_calls_while_connecting() => match never {},
        };
        let (error, delay) = match connected {
            Ok((connection, member)) => match self.exchange(connection, member).await {
                Ok(()) => return,
                Err(error) => {
                    (CallError::NotSent(format!("the connection to the peer broke: {error}")), None)
                }
            },
            Err((error, delay)) => (error, Some(delay)),
        };
        debug!(lane = ?self.class, %error, "peer link down");
        let failed = delay.map(|delay| (Instant::now() + delay, error.clone()));
        self.reset(&error, State { failed, ..State::default() });
    }

    /// Fails every call that waits.
    fn reset(&self, error: &CallError, fresh: State) {
        let mut state = self.state.lock();
        let fresh = State { last_queued: state.last_queued, ..fresh };
        let old = mem::replace(&mut *state, fresh);
        drop(state);
        for (id, caller) in old.waiting {
            let _ = caller.send(Err(if id <= old.last_written {
                CallError::Lost(error.to_string())
            } else {
                error.clone()
            }));
        }
    }

    /// Fails the waiting calls as not sent at intervals, while a slow handshake goes on for the sake of later
    /// calls.
    async fn fail_calls_while_connecting(&self) -> std::convert::Infallible {
        if !matches!(self.target, LinkTarget::Node(_)) {
            return std::future::pending().await;
        }
        let is_secured = {
            let trust = self.context.trust.borrow();
            trust.tls.is_some() || !trust.secrets.is_empty()
        };
        loop {
            // A secured handshake takes twice the round trips, and public-key arithmetic on both sides.
            sleep(CONNECT_WAIT * if is_secured { 2 } else { 1 }).await;
            let error = CallError::NotSent("it does not answer a new connection".into());
            self.reset(&error, State { running: true, ..State::default() });
        }
    }

    /// On failure, also returns how long to wait before trying again.
    async fn connect(&self) -> Result<(Connection, Option<Member>), (CallError, Duration)> {
        let (address, callee) = match &self.target {
            LinkTarget::Address(address) => (Some(address.clone()), Callee::Anyone),
            LinkTarget::Anonymous(address) => (Some(address.clone()), Callee::AnyoneAnonymously),
            LinkTarget::Node(node) if *node == self.context.identity.node => {
                (Some(self.context.identity.local_address.clone()), Callee::Anyone)
            }
            LinkTarget::Node(node) => (self.context.directory.address_of(*node), Callee::Member(*node)),
        };
        let address = address
            .ok_or_else(|| (CallError::NotSent("the peer's address is not known".into()), RECONNECT_DELAY))?;
        let failed = |failure| {
            let (error, delay) = match failure {
                DialError::Lookup(error) => (error, LOOKUP_DELAY),
                DialError::Connect(error) => (error, RECONNECT_DELAY),
            };
            (CallError::NotSent(format!("{address}: {error}")), delay)
        };
        let silent = |_| (CallError::NotSent(format!("{address} does not answer")), RECONNECT_DELAY);
        let open = self.context.threads.platform().connect(&address);
        let socket = timeout(CONNECT_TIMEOUT, open).await.map_err(silent)?.map_err(failed)?;
        let greeted = timeout(HANDSHAKE_TIMEOUT, handshake::connect(&self.context, &address, socket, callee));
        greeted.await.map_err(silent)?.map_err(|failure| match failure {
            ConnectError::Transient(error) => (error, RECONNECT_DELAY),
            ConnectError::Permanent(error) => (error, LOOKUP_DELAY),
        })
    }

    /// Returns `Ok` only once the link is idle and marked as not running.
    async fn exchange(&self, connection: Connection, member: Option<Member>) -> io::Result<()> {
        let Connection { mut reader, mut writer, .. } = connection;
        self.state.lock().failed = None;
        let write = async {
            let mut synced_position = SyncedPosition::new(&self.context, member);
            let mut buffer = Vec::new();
            loop {
                {
                    let mut state = self.state.lock();
                    mem::swap(&mut state.out, &mut buffer);
                    state.last_written = state.last_queued;
                    state.unanswered |= !buffer.is_empty();
                }
                synced_position.append_to(&mut buffer);
                let mut pieces = buffer.chunks(PIECE_BYTES).peekable();
                while let Some(piece) = pieces.next() {
                    writer.write_all(piece).await?;
                    if pieces.peek().is_some() {
                        self.state.lock().silent_checks = 0;
                    }
                }
                writer.flush().await?;
                frame::recycle(&mut buffer);
                self.queued.notified().await;
            }
        };
        let read = async {
            let synced_position = SyncedPosition::new(&self.context, member);
            loop {
                reader.fill().await?;
                let mut state = self.state.lock();
                state.unanswered = false;
                state.silent_checks = 0;
                while let Some(frame) = reader.buffered()? {
                    if frame.kind == Kind::Synced {
                        synced_position.receive(&frame.payload);
                        continue;
                    }
                    let Some(caller) = state.waiting.remove(&frame.id) else { continue };
                    let _ = caller.send(match frame.kind {
                        Kind::Reply => Ok(frame.payload),
                        _ => Err(CallError::Lost("the peer gave no reply".into())),
                    });
                }
            }
        };
        // Reading comes first, so that nothing is written to a connection that is known to be closed.
        tokio::select! {
            biased;
            failed = read => failed,
            failed = write => failed,
            outcome = self.watch() => outcome,
        }
    }

    /// Ends a connection that is silent or unused. It counts checks rather than time, so that a pause of this
    /// process is not blamed on the peer.
    async fn watch(&self) -> io::Result<()> {
        let silent_checks_max = match self.class {
            ConnectionClass::Control => 4,
            ConnectionClass::Data => 5,
            ConnectionClass::Log => 10,
            ConnectionClass::Bulk => 60,
        };
        let idle_checks_max = if matches!(self.target, LinkTarget::Node(_)) { IDLE_CHECKS_MAX } else { 0 };
        let mut idle_checks = 0;
        let mut seen = CallId::default();
        loop {
            sleep(CHECK_INTERVAL).await;
            let mut state = self.state.lock();
            let idle =
                mem::replace(&mut seen, state.last_queued) == state.last_queued && state.waiting.is_empty();
            idle_checks = if idle { idle_checks + 1 } else { 0 };
            if idle_checks > idle_checks_max {
                *state = State { last_queued: state.last_queued, ..State::default() };
                return Ok(());
            }
            state.silent_checks += u32::from(state.unanswered);
            if state.silent_checks > silent_checks_max {
                Branch::LinkSilent.reach();
                return Err(io::Error::new(io::ErrorKind::TimedOut, "the peer is silent"));
            }
            if state.unanswered || !state.waiting.is_empty() {
                frame::write_empty(&mut state.out, Kind::Ping, CallId::default());
                self.queued.notify_one();
            }
        }
    }
}

/// A call that was queued. It resolves to the reply's bytes; dropping it does not take the call back.
pub(crate) struct PendingCall {
    link: Arc<Link>,
    id: CallId,
    reply: oneshot::Receiver<Result<Bytes, CallError>>,
    answered: bool,
}

impl PendingCall {
    pub async fn reply_within<R: DeserializeOwned>(self, limit: Duration) -> Result<R, CallError> {
        let bytes = timeout(limit, self)
            .await
            .map_err(|_| CallError::Lost("the peer did not reply in time".into()))??;
        codec::decode(&bytes).map_err(|error| CallError::Lost(error.to_string()))
    }
}

impl Future for PendingCall {
    type Output = Result<Bytes, CallError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut task::Context<'_>) -> Poll<Self::Output> {
        let reply = ready!(Pin::new(&mut self.reply).poll(context));
        self.answered = true;
        Poll::Ready(reply.unwrap_or_else(|_| Err(CallError::Lost("the peer link was closed".into()))))
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        if !self.answered {
            self.link.state.lock().waiting.remove(&self.id);
        }
    }
}
