//! The first words on a connection: who is calling, and whether it may.
//!
//! A node says who it is, and takes frames of more than a few kilobytes, only after the other has shown the
//! credentials that its [`Trust`](super::Trust) asks for.

use std::io;
use std::net::SocketAddr;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};
use tiergrid_api::NodeName;
use tokio::net::TcpStream;

use super::connection::{Connection, Word, denied};
use super::frame::PAYLOAD_BYTES_MAX;
use super::{CallError, Context, challenge};
use crate::{ClusterId, NodeId};

/// The longest call of a node that has no cluster yet, and so can only ask to join.
const NEWCOMER_BYTES_MAX: usize = 64 << 10;

/// Who a node is.
#[derive(Debug)]
pub struct Identity {
    /// Its incarnation.
    pub node: NodeId,
    /// Its name.
    pub name: NodeName,
    /// Where peers reach it.
    pub address: String,
    /// Where it reaches itself.
    pub local_address: String,
    /// Set once it belongs to a cluster.
    pub cluster: OnceLock<ClusterId>,
}

/// Both sides send this.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    node: NodeId,
    name: NodeName,
    address: String,
    cluster: Option<ClusterId>,
    /// Why the listener will not talk to the caller.
    refusal: Option<String>,
}

impl Hello {
    fn of(me: &Identity, refusal: Option<String>) -> Word {
        let cluster = me.cluster.get().copied();
        Word::Hello(Self {
            node: me.node,
            name: me.name.clone(),
            address: me.address.clone(),
            cluster,
            refusal,
        })
    }

    fn expected(word: Word) -> io::Result<Self> {
        match word {
            Word::Hello(hello) => Ok(hello),
            _ => Err(io::Error::new(io::ErrorKind::InvalidData, "the peer did not say who it is")),
        }
    }
}

/// Notes a fellow member's address, and says whether the other side is one.
fn recognize(context: &Context, other: Hello) -> bool {
    let member = other.cluster.is_some() && other.cluster == context.identity.cluster.get().copied();
    if member {
        context.directory.learn(other.node, other.address);
    }
    member
}

/// Connects to `address`, where `expected` must be if it is given.
pub(super) async fn connect(
    context: &Context,
    address: &str,
    resolved: &[SocketAddr],
    expected: Option<NodeId>,
) -> Result<Connection, CallError> {
    let introduce = async {
        let trust = context.trust.borrow().clone();
        let mut connection = Connection::open(resolved, trust.tls.as_ref()).await?;
        let hello = Hello::of(&context.identity, None);
        match trust.secrets.first() {
            Some(secret) => challenge::prove(&mut connection, secret, hello).await?,
            None => connection.say([hello]).await?,
        }
        io::Result::Ok((Hello::expected(connection.hear().await?)?, connection))
    };
    // Never `Refused`, on which a member gives up: whoever is at an address must not be able to stop a node.
    let (mut other, mut connection) = introduce.await.map_err(|error| {
        context.report(address, &error, "a peer could not be called");
        CallError::NotSent(format!("{address}: {error}"))
    })?;
    connection.reader.payload_max = PAYLOAD_BYTES_MAX;
    if expected.is_some_and(|node| node != other.node) {
        return Err(CallError::NotSent(format!("{address} now belongs to another node, {}", other.name)));
    }
    if let Some(refusal) = other.refusal.take() {
        return Err(CallError::Refused(refusal));
    }
    let name = other.name.clone();
    if !recognize(context, other) && expected.is_some() {
        return Err(CallError::NotSent(format!("node {name} has not joined the cluster yet")));
    }
    Ok(connection)
}

/// Answers a caller. Also gives its id if it is a member of this node's cluster.
pub(super) async fn accept(context: &Context, stream: TcpStream) -> io::Result<(Connection, Option<NodeId>)> {
    let trust = context.trust.borrow().clone();
    let mut connection = Connection::accept(stream, trust.tls.as_ref()).await?;
    let other = Hello::expected(challenge::demand(&mut connection, &trust.secrets).await?)?;
    let me = &context.identity;
    let refusal = match (other.cluster, me.cluster.get()) {
        (Some(theirs), Some(ours)) if theirs != *ours => Some(format!(
            "node {} belongs to cluster {theirs}, but node {} at {} belongs to another cluster, {ours}: \
             correct --join, or start with an empty data directory to join that cluster",
            other.name, me.name, me.address
        )),
        _ if context.directory.is_retired(other.node) => Some(format!(
            "node {} says that this data directory of node {} was forgotten or replaced: \
             start with an empty data directory to join again",
            me.name, other.name
        )),
        _ => None,
    };
    connection.say([Hello::of(me, refusal.clone())]).await?;
    if let Some(refusal) = refusal {
        return Err(denied(refusal));
    }
    let member = Some(other.node).filter(|_| recognize(context, other));
    connection.reader.payload_max = if member.is_some() { PAYLOAD_BYTES_MAX } else { NEWCOMER_BYTES_MAX };
    Ok((connection, member))
}
