//! Calls between nodes.
//!
//! A node keeps one connection to a peer for each [`ConnectionClass`] that it uses. All calls that are waiting on a
//! connection leave in one write.
//!
//! Invariants:
//!
//! - Calls on one connection arrive in the order in which they were made. Replies come in any order.
//! - Nothing is ever sent twice. A [`CallError`] says whether the call may have arrived.

mod challenge;
mod connection;
mod frame;
#[cfg(test)]
mod golden;
mod handshake;
mod handshake_message;
mod link;
mod listener;
mod synced_position;
mod trust;

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tiergrid_api::NodeName;
use tokio::sync::watch;
use tokio::time::Instant;
use tracing::{debug, warn};

pub use self::connection::TLS_FIRST_BYTE;
pub use self::handshake::Identity;
pub(crate) use self::link::PendingCall;
use self::link::{Link, LinkTarget};
pub use self::listener::Responder;
pub use self::trust::{ClusterSecret, PeerTls, Trust, crypto_provider};
use super::platform::Listener;
use super::{Directory, Threads, Throttle};
use crate::NodeId;

/// Which of the connections to a peer a call uses. Each class has its own, so that none waits behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ConnectionClass {
    /// Heartbeats, votes and the coordinator's calls.
    Control,
    /// Log records.
    Log,
    /// Forwarded requests and their replies.
    Data,
    /// Snapshots.
    Bulk,
}

/// The part of a node that a call is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// The Raft groups.
    Raft = 0,
    /// The coordinator. Only this service answers a node that has no cluster yet.
    Coordinator = 1,
    /// The replicas as the coordinator sees them.
    Host = 2,
    /// Reads and writes of partitions.
    Grid = 3,
    /// A node's statistics.
    Metrics = 4,
}

const SERVICES: usize = 5;

/// Answers the calls to one [`Service`].
pub trait Handler: Send + Sync + 'static {
    /// Called in the order of arrival on a thread that must not block.
    fn handle(self: Arc<Self>, request: Bytes, responder: Responder);
}

/// A call that got no reply.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    /// The peer certainly did not get it.
    #[error("{0}")]
    NotSent(String),
    /// The peer refuses all calls from this node, for the reason given. It did not get this one.
    #[error("{0}")]
    Refused(PeerRefusal),
    /// The peer may have acted on it.
    #[error("{0}")]
    Lost(String),
}

/// Why a peer refuses all calls from this node.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub struct PeerRefusal {
    /// The cause and the remedy, for people.
    pub reason: String,
    /// Whether the cause is that the data directory is [stale](crate::replication::lineage).
    pub is_stale: bool,
}

impl PeerRefusal {
    pub(crate) fn because(reason: String) -> Self {
        Self { reason, is_stale: false }
    }

    /// The refusal of a stale directory. `witness` completes the message's "the one that …".
    pub(crate) fn stale(node: &NodeName, witness: &str) -> Self {
        let reason = format!(
            "this data directory of node {node} is a copy or an earlier state of the one that {witness}: \
             start {node} with an empty data directory to have it refilled, or make a separate cluster from \
             copies with `tiergrid fork`"
        );
        Self { reason, is_stale: true }
    }
}

/// A node's connections to and from its peers.
pub struct Transport {
    context: Arc<Context>,
    links: RwLock<HashMap<(NodeId, ConnectionClass), Arc<Link>>>,
}

/// What the connections share.
struct Context {
    identity: Identity,
    directory: Directory,
    threads: Threads,
    handlers: [OnceLock<Weak<dyn Handler>>; SERVICES],
    trust: watch::Receiver<Trust>,
    refusals: Throttle,
    /// How many connections may be open whose callers are not yet known to be members.
    non_members_max: AtomicUsize,
}

impl Context {
    /// Logs why a connection failed: as a warning, unless the peer is merely unreachable.
    fn report(&self, peer: &str, error: &io::Error, what: &str) {
        use io::ErrorKind::{InvalidData, PermissionDenied, Unsupported};
        // Logged as a string field, so that text from an unknown caller is quoted.
        let reason = error.to_string();
        if !matches!(error.kind(), PermissionDenied | InvalidData | Unsupported) {
            debug!(peer, reason, "peer connection ended");
        } else if let Some(skipped) = self.refusals.admit() {
            warn!(peer, reason, skipped = (skipped > 0).then_some(skipped), "{what}");
        }
    }
}

impl Transport {
    /// Starts to accept peers on `listener`. Each new connection is checked against the latest `trust`.
    pub fn start(
        identity: Identity,
        listener: impl Listener,
        threads: Threads,
        trust: watch::Receiver<Trust>,
    ) -> io::Result<Arc<Self>> {
        let context = Arc::new(Context {
            identity,
            directory: Directory::default(),
            threads,
            handlers: Default::default(),
            trust,
            refusals: Throttle::default(),
            non_members_max: listener::NON_MEMBERS_MAX.into(),
        });
        listener::start(&context, listener)?;
        Ok(Arc::new(Self { context, links: RwLock::default() }))
    }

    /// Lowers the number of connections that callers other than members may have open at once.
    pub fn limit_non_members(&self, connections: usize) {
        self.context.non_members_max.fetch_min(connections, Ordering::Relaxed);
    }

    /// Who this node is.
    pub fn identity(&self) -> &Identity {
        &self.context.identity
    }

    /// Where the others are.
    pub fn directory(&self) -> &Directory {
        &self.context.directory
    }

    /// The threads that the connections run on.
    pub fn threads(&self) -> &Threads {
        &self.context.threads
    }

    /// Has `handler` answer for `service` for as long as it lives.
    pub fn serve(&self, service: Service, handler: &Arc<impl Handler>) {
        let handler: Weak<dyn Handler> = Arc::<_>::downgrade(handler) as _;
        assert!(self.context.handlers[service as usize].set(handler).is_ok(), "{service:?} has one handler");
    }

    /// Queues a call at once.
    pub(crate) fn send(
        &self,
        to: NodeId,
        class: ConnectionClass,
        service: Service,
        request: &impl Serialize,
    ) -> PendingCall {
        let known = self.links.read().get(&(to, class)).cloned();
        let link = known.unwrap_or_else(|| {
            let new = || Link::new(self.context.clone(), LinkTarget::Node(to), class);
            self.links.write().entry((to, class)).or_insert_with(new).clone()
        });
        link.send(service, request)
    }

    /// Calls a node and waits for its reply.
    pub async fn call<R: DeserializeOwned>(
        &self,
        to: NodeId,
        class: ConnectionClass,
        service: Service,
        request: &impl Serialize,
        timeout: Duration,
    ) -> Result<R, CallError> {
        self.send(to, class, service, request).reply_within(timeout).await
    }

    /// Why a recent attempt to connect to a peer, made after `since`, failed, if that class is still unconnected.
    pub(crate) fn connect_failure(&self, node: NodeId, since: Instant) -> Option<CallError> {
        let links = self.links.read();
        let classes =
            [ConnectionClass::Control, ConnectionClass::Log, ConnectionClass::Data, ConnectionClass::Bulk];
        classes.into_iter().find_map(|class| links.get(&(node, class))?.connect_failure(since))
    }

    /// Whether a new connection to a node finds, within this time, that nothing listens there.
    pub(crate) async fn finds_nobody(&self, node: NodeId, within: Duration) -> bool {
        let Some(address) = self.directory().address_of(node) else { return false };
        let dialled = tokio::time::timeout(within, self.threads().platform().connect(&address)).await;
        matches!(dialled, Ok(Err(error)) if error.is_nobody_there())
    }

    /// Calls the coordinator service of whichever node is at `address`, on a connection made for this call.
    pub(crate) async fn call_address<R: DeserializeOwned>(
        &self,
        address: &str,
        request: &impl Serialize,
        timeout: Duration,
    ) -> Result<R, CallError> {
        self.call_once(LinkTarget::Address(address.to_owned()), request, timeout).await
    }

    /// Like [`Self::call_address`], but posing as a node without a cluster. So it works from a stale directory too,
    /// and neither side records the other.
    pub(crate) async fn call_anonymously<R: DeserializeOwned>(
        &self,
        address: &str,
        request: &impl Serialize,
        timeout: Duration,
    ) -> Result<R, CallError> {
        self.call_once(LinkTarget::Anonymous(address.to_owned()), request, timeout).await
    }

    async fn call_once<R: DeserializeOwned>(
        &self,
        target: LinkTarget,
        request: &impl Serialize,
        timeout: Duration,
    ) -> Result<R, CallError> {
        let link = Link::new(self.context.clone(), target, ConnectionClass::Control);
        link.send(Service::Coordinator, request).reply_within(timeout).await
    }
}
