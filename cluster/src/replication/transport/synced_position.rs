//! Telling a peer how far this node's redo log is synced, for its [lineage](crate::replication::lineage).
//!
//! The position leaves in the same write as the calls and replies before it. So a peer that has an acknowledgement
//! also knows a position that the log cannot fall below without losing it.

use tiergrid_api::codec;

use super::Context;
use super::frame::{self, CallId, Kind};
use super::handshake::Member;
use crate::replication::LogSequence;

/// One direction of a connection.
pub(super) struct SyncedPosition<'a> {
    context: &'a Context,
    /// Absent if the other end is no member, or would not understand.
    peer: Option<Member>,
    sent: LogSequence,
}

impl<'a> SyncedPosition<'a> {
    pub fn new(context: &'a Context, peer: Option<Member>) -> Self {
        Self { context, peer: peer.filter(|peer| peer.run.is_some()), sent: LogSequence::default() }
    }

    /// Appends the position to frames that are about to be written, if it has advanced.
    pub fn append_to(&mut self, out: &mut Vec<u8>) {
        let synced = self.context.identity.lineage.synced();
        if self.peer.is_some() && !out.is_empty() && synced > self.sent {
            self.sent = synced;
            assert!(frame::write(out, Kind::Synced, CallId::default(), &synced));
        }
    }

    /// Takes the payload of a [`Kind::Synced`] frame.
    pub fn receive(&self, payload: &[u8]) {
        if let (Some(Member { node, run: Some(run), .. }), Ok(synced)) = (self.peer, codec::decode(payload)) {
            self.context.identity.lineage.note_synced(node, run, synced);
        }
    }
}
