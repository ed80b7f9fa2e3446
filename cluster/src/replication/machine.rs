//! The interface between a Raft group and the state that it replicates.

use std::io;

use bytes::Bytes;
use tiergrid_api::Problem;

use crate::LogIndex;

/// A command that a majority has stored.
pub struct Committed {
    /// Its place in the log.
    pub index: LogIndex,
    /// The bytes that were proposed.
    pub command: Bytes,
}

/// A deterministic state machine. Its methods may block, and an error from one stops the group.
///
/// The group records how far it has got as an *applied state*: opaque bytes that the state machine stores
/// atomically with its data. An apply need not be durable, since the group keeps the log after the [durable applied
/// state](Self::durable_applied_state).
pub trait StateMachine: Send + Sync + 'static {
    /// Applies the commands, perhaps none, in order, and stores `applied_state` with their effects.
    ///
    /// A result for the proposer goes into a [`ReplyTable`](super::ReplyTable) before this returns.
    fn apply(&self, commands: Vec<Committed>, applied_state: &[u8]) -> io::Result<()>;

    /// Backpressure: why the leader should propose nothing that adds data. It is called often, and must not block.
    fn shortage(&self) -> Option<Problem> {
        None
    }

    /// The applied state that was stored last. `None` if nothing has been applied.
    fn applied_state(&self) -> io::Result<Option<Vec<u8>>>;

    /// The applied state that would be found after a crash.
    fn durable_applied_state(&self) -> io::Result<Option<Vec<u8>>>;

    /// Makes the present state durable.
    fn flush(&self) -> io::Result<()>;

    /// The present state, for a replica that the log cannot catch up. Applying goes on meanwhile.
    fn snapshot(&self) -> io::Result<Box<dyn SnapshotSource>>;

    /// Starts to receive a snapshot that is at `applied_state`.
    fn receive(&self, applied_state: &[u8]) -> io::Result<Box<dyn SnapshotSink>>;
}

/// A snapshot of a state machine, as a stream. Dropping it frees whatever it holds.
pub trait SnapshotSource: Send {
    /// The applied state that the snapshot is at.
    fn applied_state(&self) -> &[u8];

    /// The next piece, of about a mebibyte at most; `None` at the end.
    fn next_chunk(&mut self) -> io::Result<Option<Bytes>>;
}

/// The receiving end of a [`SnapshotSource`]. Dropping it leaves the machine as it was.
pub trait SnapshotSink: Send {
    /// Takes the next piece.
    fn write_chunk(&mut self, chunk: Bytes) -> io::Result<()>;

    /// Replaces the machine's state, atomically and durably.
    fn install(self: Box<Self>) -> io::Result<()>;
}
