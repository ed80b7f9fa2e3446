//! The metadata as a replicated state machine.
//!
//! A change is written to the file before anyone sees it, so a node never acts on metadata that it could
//! forget. The file holds a checksum, the cluster version as its format, the group's applied state, and the
//! metadata's JSON. So a build that does not know the version refuses the whole data directory.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tiergrid_api::codec::{self, Json};
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use super::Metadata;
use super::command::{Outcome, Proposal};
use crate::files::{self, at};
use crate::replication::{Committed, ReplyTable, SnapshotSink, SnapshotSource, StateMachine, Transport};
use crate::{Revision, StorageError};

const CHUNK_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct MetadataMachine(Arc<Inner>);

struct Inner {
    file: PathBuf,
    transport: Arc<Transport>,
    /// Held while the state changes.
    applied_state: Mutex<Option<Vec<u8>>>,
    current: watch::Sender<Arc<Metadata>>,
    replies: ReplyTable<(Outcome, Revision)>,
}

pub(crate) fn encode(applied_state: &[u8], metadata: &Metadata) -> Vec<u8> {
    let body = codec::encode(&(metadata.version.0, applied_state, Json(metadata)));
    [&xxh3_64(&body).to_le_bytes()[..], &body].concat()
}

pub(crate) fn decode(bytes: &[u8]) -> io::Result<(Vec<u8>, Metadata)> {
    let checked =
        bytes.split_first_chunk().filter(|(checksum, body)| u64::from_le_bytes(**checksum) == xxh3_64(body));
    let (_, body) = checked.ok_or_else(|| StorageError::Corrupt("the metadata fails its checksum".into()))?;
    let (format, used) = codec::decode_prefix(body)?;
    files::check_format_up_to(format, crate::version::NEWEST.0)?;
    let (applied_state, Json(metadata)) = codec::decode(&body[used..])?;
    Ok((applied_state, metadata))
}

/// The applied state and the metadata in a file, if that exists.
pub(crate) fn load(file: &Path) -> io::Result<Option<(Vec<u8>, Metadata)>> {
    match std::fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.and_then(|bytes| decode(&bytes)).map(Some).map_err(at(file)),
    }
}

impl MetadataMachine {
    pub fn open(file: PathBuf, transport: Arc<Transport>) -> io::Result<Self> {
        let (applied_state, metadata) = load(&file)?.unzip();
        let inner = Inner {
            file,
            transport,
            applied_state: Mutex::new(applied_state),
            current: watch::Sender::default(),
            replies: ReplyTable::default(),
        };
        inner.publish(metadata.unwrap_or_default());
        Ok(Self(Arc::new(inner)))
    }

    /// The outcome of each proposal, and the revision after it.
    pub fn replies(&self) -> &ReplyTable<(Outcome, Revision)> {
        &self.0.replies
    }

    pub fn current(&self) -> Arc<Metadata> {
        self.0.current.borrow().clone()
    }

    pub fn read<T>(&self, read: impl FnOnce(&Metadata) -> T) -> T {
        read(&self.0.current.borrow())
    }

    pub fn watch(&self) -> watch::Receiver<Arc<Metadata>> {
        self.0.current.subscribe()
    }
}

impl Inner {
    fn publish(&self, metadata: Metadata) {
        self.transport.directory().set_version(metadata.version);
        self.transport.directory().record(
            metadata.nodes.values().map(|node| (node.id, node.peer.clone())).collect(),
            metadata.replicas().map(|(_, _, replica)| (replica.id, replica.node)).collect(),
            metadata.retired.keys().copied().collect(),
        );
        self.current.send_replace(Arc::new(metadata));
    }

    fn change<T>(
        &self,
        change: impl FnOnce(&Metadata) -> io::Result<(Vec<u8>, Metadata, T)>,
    ) -> io::Result<T> {
        let mut stored = self.applied_state.lock();
        let before = self.current.borrow().clone();
        let (applied_state, metadata, result) = change(&before)?;
        files::replace(&self.file, &encode(&applied_state, &metadata))?;
        *stored = Some(applied_state);
        if metadata.revision != before.revision {
            self.publish(metadata);
        }
        Ok(result)
    }
}

impl StateMachine for MetadataMachine {
    fn apply(&self, commands: Vec<Committed>, applied_state: &[u8]) -> io::Result<()> {
        let replies = self.0.change(|before| {
            let mut metadata = before.clone();
            let mut replies = Vec::new();
            for committed in &commands {
                let outcome = metadata.apply(serde_json::from_slice::<Proposal>(&committed.command)?);
                replies.push((committed.index, (outcome, metadata.revision)));
            }
            Ok((applied_state.to_vec(), metadata, replies))
        })?;
        for (index, reply) in replies {
            self.0.replies.put(index, reply);
        }
        Ok(())
    }

    fn applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.applied_state.lock().clone())
    }

    fn durable_applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        self.applied_state()
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn snapshot(&self) -> io::Result<Box<dyn SnapshotSource>> {
        let stored = self.0.applied_state.lock();
        let applied_state = stored.clone().ok_or_else(|| io::Error::other("there is no metadata yet"))?;
        Ok(Box::new(Source { rest: encode(&applied_state, &self.current()).into(), applied_state }))
    }

    fn receive(&self, _: &[u8]) -> io::Result<Box<dyn SnapshotSink>> {
        Ok(Box::new(Sink { machine: self.clone(), bytes: Vec::new() }))
    }
}

struct Source {
    applied_state: Vec<u8>,
    rest: Bytes,
}

impl SnapshotSource for Source {
    fn applied_state(&self) -> &[u8] {
        &self.applied_state
    }

    fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        Ok(Some(self.rest.split_to(self.rest.len().min(CHUNK_BYTES))).filter(|chunk| !chunk.is_empty()))
    }
}

struct Sink {
    machine: MetadataMachine,
    bytes: Vec<u8>,
}

impl SnapshotSink for Sink {
    fn write_chunk(&mut self, chunk: Bytes) -> io::Result<()> {
        if self.bytes.len() + chunk.len() > codec::MESSAGE_BYTES_MAX {
            return Err(io::Error::other("the metadata is too large"));
        }
        self.bytes.extend_from_slice(&chunk);
        Ok(())
    }

    fn install(self: Box<Self>) -> io::Result<()> {
        self.machine
            .0
            .change(|_| decode(&self.bytes).map(|(applied_state, metadata)| (applied_state, metadata, ())))
    }
}
