//! The first words on a connection: who is calling, and whether it may.

use std::io;
use std::sync::OnceLock;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tiergrid_api::NodeName;
use tiergrid_api::codec::{self, Json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use super::frame::{self, CallId, Kind, Reader};
use super::{CallError, Context};
use crate::{ClusterId, NodeId};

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

/// Both sides send this. It is JSON, so that later releases can add to it.
#[derive(Serialize, Deserialize)]
struct Hello {
    node: NodeId,
    name: NodeName,
    address: String,
    cluster: Option<ClusterId>,
    /// Why the listener will not talk to the caller.
    refusal: Option<String>,
}

pub(super) struct Connection {
    pub reader: Reader<OwnedReadHalf>,
    pub writer: OwnedWriteHalf,
}

impl Connection {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        Ok(Self { reader: Reader::new(reader), writer })
    }

    async fn greet(&mut self, me: &Identity, refusal: Option<String>) -> io::Result<()> {
        let cluster = me.cluster.get().copied();
        let hello =
            Hello { node: me.node, name: me.name.clone(), address: me.address.clone(), cluster, refusal };
        let mut out = Vec::new();
        assert!(frame::write(&mut out, Kind::Handshake, CallId::default(), &Json(hello)));
        self.writer.write_all(&out).await
    }

    async fn hear<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let Json(hello) = codec::decode(&self.reader.next().await?.payload)?;
        self.reader.payload_max = frame::PAYLOAD_BYTES_MAX;
        Ok(hello)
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
    expected: Option<NodeId>,
) -> Result<Connection, CallError> {
    let introduce = async {
        let mut connection = Connection::new(TcpStream::connect(address).await?)?;
        connection.greet(&context.identity, None).await?;
        io::Result::Ok((connection.hear::<Hello>().await?, connection))
    };
    let (mut other, connection) =
        introduce.await.map_err(|error| CallError::NotSent(format!("{address}: {error}")))?;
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
    let mut connection = Connection::new(stream)?;
    let other: Hello = connection.hear().await?;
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
    connection.greet(me, refusal.clone()).await?;
    match refusal {
        Some(refusal) => Err(io::Error::new(io::ErrorKind::PermissionDenied, refusal)),
        None => Ok((connection, Some(other.node).filter(|_| recognize(context, other)))),
    }
}
