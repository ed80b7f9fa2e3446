//! The handshake: who is calling, and whether it may.
//!
//! A node says who it is, and takes frames of more than a few kilobytes, only after the other has shown the
//! credentials that its [`Trust`](super::Trust) asks for. Each side then judges the other: a member must be of the same
//! cluster, run a build that knows the cluster's version, and not be [stale](crate::replication::lineage).

use std::io;
use std::sync::OnceLock;

use tiergrid_api::NodeName;

use super::connection::{Connection, denied};
use super::frame::PAYLOAD_BYTES_MAX;
use super::handshake_message::{HandshakeMessage, Hello};
use super::{CallError, Context, PeerRefusal, challenge};
use crate::replication::lineage::{Ancestry, Lineage};
use crate::replication::platform::Socket;
use crate::version::{self, ClusterVersion};
use crate::{ClusterId, NodeId, RunId};

/// The longest call of a node that has no cluster yet, and so can only ask to join.
const JOINING_BYTES_MAX: usize = 64 << 10;

/// Who a node is.
pub struct Identity {
    /// Its id.
    pub node: NodeId,
    /// Its name.
    pub name: NodeName,
    /// Where peers reach it.
    pub address: String,
    /// Where it reaches itself.
    pub local_address: String,
    /// Set once it belongs to a cluster.
    pub cluster: OnceLock<ClusterId>,
    /// The history of its data directory.
    pub lineage: Lineage,
}

/// The other end of a connection between members.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub node: NodeId,
    pub knows: ClusterVersion,
    /// Absent in a build that keeps no lineage.
    pub run: Option<RunId>,
}

/// Which node a caller expects to reach.
#[derive(Clone, Copy)]
pub(super) enum Callee {
    Member(NodeId),
    /// Whoever is at the address.
    Anyone,
    /// Whoever is at the address, with the caller posing as a node without a cluster. Neither side records the
    /// other.
    AnyoneAnonymously,
}

/// Why a caller has no connection.
pub(super) enum ConnectError {
    /// It may work in a moment.
    Transient(CallError),
    /// The two nodes do not belong together.
    Permanent(CallError),
}

impl Hello {
    fn of(me: &Identity) -> Self {
        Self {
            node: me.node,
            name: me.name.clone(),
            address: me.address.clone(),
            cluster: me.cluster.get().copied(),
            refusal: None,
            is_stale: false,
            knows: version::NEWEST,
            ancestry: Some(me.lineage.ancestry()).filter(|ancestry| !ancestry.runs.is_empty()),
        }
    }

    fn expected(message: HandshakeMessage) -> io::Result<Self> {
        match message {
            HandshakeMessage::Hello(hello) => Ok(hello),
            _ => Err(io::Error::new(io::ErrorKind::InvalidData, "the peer did not say who it is")),
        }
    }

    fn is_of_cluster(&self, me: &Identity) -> bool {
        self.cluster.is_some() && self.cluster == me.cluster.get().copied()
    }
}

/// Records the other side's address and run, if it is a member of this cluster.
fn recognize(context: &Context, other: Hello) -> Option<Member> {
    other.is_of_cluster(&context.identity).then(|| {
        let Hello { node, address, knows, ancestry, .. } = other;
        context.directory.learn(node, address, knows);
        if let Some(ancestry) = &ancestry {
            context.identity.lineage.note_run(node, ancestry);
        }
        Member { node, knows, run: ancestry.and_then(|ancestry| ancestry.run()) }
    })
}

/// Why a node that claims to be of this cluster cannot be treated as a member.
fn refusal_of(
    context: &Context,
    other: &Hello,
    is_stale: impl FnOnce(&Ancestry) -> bool,
) -> Option<PeerRefusal> {
    let me = &context.identity.name;
    let name = &other.name;
    let version = context.directory.version();
    if other.knows < version {
        return Some(PeerRefusal::because(format!(
            "node {name} runs a build of cluster version {}, but node {me} says that the cluster is at version \
             {version}, from which there is no way back: start {name} with build {} or a later one",
            other.knows,
            version::BUILD
        )));
    }
    other
        .ancestry
        .as_ref()
        .is_some_and(is_stale)
        .then(|| PeerRefusal::stale(name, &format!("node {me} has seen")))
}

/// Introduces this node on a new socket to `address`.
pub(super) async fn connect(
    context: &Context,
    address: &str,
    socket: Socket,
    callee: Callee,
) -> Result<(Connection, Option<Member>), ConnectError> {
    let me = &context.identity;
    let expected = if let Callee::Member(node) = callee { Some(node) } else { None };
    let seen_before = expected.and_then(|node| me.lineage.last_seen(node));
    let hello = match callee {
        Callee::AnyoneAnonymously => Hello { cluster: None, ancestry: None, ..Hello::of(me) },
        Callee::Member(_) | Callee::Anyone => Hello::of(me),
    };
    let introduce = async {
        let trust = context.trust.borrow().clone();
        let mut connection = Connection::open(socket, trust.tls.as_ref()).await?;
        match trust.secrets.first() {
            Some(secret) => challenge::prove(&mut connection, secret, HandshakeMessage::Hello(hello)).await?,
            None => connection.send([HandshakeMessage::Hello(hello)]).await?,
        }
        io::Result::Ok((Hello::expected(connection.receive().await?)?, connection))
    };
    // Never `Refused`, which makes a node stop: an unauthenticated listener must not be able to cause that.
    let (mut other, mut connection) = introduce.await.map_err(|error| {
        context.report(address, &error, "a peer could not be called");
        ConnectError::Transient(CallError::NotSent(format!("{address}: {error}")))
    })?;
    connection.reader.payload_max = PAYLOAD_BYTES_MAX;
    let name = other.name.clone();
    if expected.is_some_and(|node| node != other.node) {
        let error = CallError::NotSent(format!("{address} now belongs to another node, {name}"));
        return Err(ConnectError::Transient(error));
    }
    if expected.is_some() && !other.is_of_cluster(me) {
        return Err(match other.cluster {
            Some(_) => ConnectError::Permanent(CallError::NotSent(format!(
                "node {name} at {address} is of another cluster"
            ))),
            None => ConnectError::Transient(CallError::NotSent(format!(
                "node {name} has not joined the cluster yet"
            ))),
        });
    }
    let is_identified = !matches!(callee, Callee::AnyoneAnonymously);
    // This is checked first, because a refusal from a stale directory must be ignored.
    if is_identified
        && other.is_of_cluster(me)
        && let Some(refusal) =
            refusal_of(context, &other, |claimed| me.lineage.is_stale(other.node, claimed, seen_before))
    {
        return Err(ConnectError::Permanent(CallError::NotSent(refusal.reason)));
    }
    if let Some(reason) = other.refusal.take() {
        return Err(ConnectError::Permanent(CallError::Refused(PeerRefusal {
            reason,
            is_stale: other.is_stale,
        })));
    }
    Ok((connection, is_identified.then(|| recognize(context, other)).flatten()))
}

/// Answers a caller. Also says who it is, if it is a member of this node's cluster.
pub(super) async fn accept(context: &Context, socket: Socket) -> io::Result<(Connection, Option<Member>)> {
    let trust = context.trust.borrow().clone();
    let mut connection = Connection::accept(socket, trust.tls.as_ref()).await?;
    let other = Hello::expected(challenge::verify(&mut connection, &trust.secrets).await?)?;
    let me = &context.identity;
    let refusal = match (other.cluster, me.cluster.get()) {
        (Some(theirs), Some(ours)) if theirs != *ours => Some(PeerRefusal::because(format!(
            "node {} belongs to cluster {theirs}, but node {} at {} belongs to another cluster, {ours}: \
             correct --join, or start with an empty data directory to join that cluster",
            other.name, me.name, me.address
        ))),
        _ if context.directory.is_retired(other.node) => Some(PeerRefusal::because(format!(
            "node {} says that this data directory of node {} was forgotten or replaced: \
             start with an empty data directory to join again",
            me.name, other.name
        ))),
        (Some(_), Some(_)) => {
            refusal_of(context, &other, |claimed| me.lineage.is_stale(other.node, claimed, None))
        }
        _ => None,
    };
    if let Some(PeerRefusal { reason, is_stale }) = refusal {
        connection
            .send([HandshakeMessage::Hello(Hello {
                refusal: Some(reason.clone()),
                is_stale,
                ..Hello::of(me)
            })])
            .await?;
        return Err(denied(reason));
    }
    connection.send([HandshakeMessage::Hello(Hello::of(me))]).await?;
    let member = recognize(context, other);
    connection.reader.payload_max = if member.is_some() { PAYLOAD_BYTES_MAX } else { JOINING_BYTES_MAX };
    Ok((connection, member))
}
