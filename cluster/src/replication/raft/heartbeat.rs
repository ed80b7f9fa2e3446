//! Heartbeats to one follower, over a link of any speed.
//!
//! openraft sends one heartbeat at a time and drops its reply after [`timing::HEARTBEAT`]. When it has had no reply
//! for a lease, it stops appending. To keep a group working on a slow link, a late reply is awaited in the
//! background, and while the follower keeps replying late, each heartbeat is reported to openraft as answered at
//! once.
//!
//! Invariant: such a presumed reply only lets openraft append. Reads rely on [real
//! replies](crate::replication::member::MemberState::note_reply) alone, as `member/lease.rs` explains.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tiergrid_api::planted::planted;
use tokio::time::timeout;

use super::network::Peer;
use crate::coverage::Branch;
use crate::replication::member::decode_reply;
use crate::replication::messages::{Append, AppendOutcome, AppendReply, Message};
use crate::replication::record::Position;
use crate::replication::{ConnectionClass, timing};

/// Just short of openraft's own limit.
const WAIT_MAX: Duration = timing::HEARTBEAT.saturating_sub(Duration::from_millis(20));
const LATE_WAIT_MAX: Duration = timing::LEASE.saturating_mul(2);

/// The last reply that arrived after openraft had stopped waiting for it.
#[derive(Clone, Default)]
pub(super) struct LateReply(Arc<Mutex<Option<Late>>>);

struct Late {
    arrived: Instant,
    previous: Option<Position>,
    outcome: AppendOutcome,
}

impl Peer {
    pub(super) async fn heartbeat(&self, append: Append) -> io::Result<AppendOutcome> {
        let leader = append.vote.leader;
        let previous = append.previous;
        let sent = Instant::now();
        let call = self.member.send(self.target, ConnectionClass::Control, Message::Append(append));
        let peer = self.clone();
        let mut reply = Box::pin(async move {
            let AppendReply { outcome, follower_status } = decode_reply(call.await)?;
            peer.member.note_reply(peer.target, leader, sent, &outcome, follower_status);
            peer.member.note_round_trip(peer.target, sent.elapsed());
            io::Result::Ok(outcome)
        });
        let presumed = self.presumed_outcome(previous);
        if presumed.is_none()
            && let Ok(outcome) = timeout(WAIT_MAX, &mut reply).await
        {
            return outcome;
        }
        if planted("drop-late-heartbeat-replies") {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let late = self.late.clone();
        tokio::spawn(async move {
            if let Ok(Ok(outcome)) = timeout(LATE_WAIT_MAX, reply).await {
                let is_late = sent.elapsed() > timing::PROMPT_REPLY;
                Branch::HeartbeatLate.reach_if(is_late);
                let is_news = is_late || !matches!(outcome, AppendOutcome::Stored);
                *late.0.lock() = is_news.then(|| Late { arrived: Instant::now(), previous, outcome });
            }
        });
        presumed.ok_or_else(|| io::ErrorKind::TimedOut.into())
    }

    /// The reply to expect from a follower that is replying late. `None` if it is not.
    fn presumed_outcome(&self, previous: Option<Position>) -> Option<AppendOutcome> {
        let late = self.late.0.lock();
        let late = late.as_ref().filter(|late| late.arrived.elapsed() < timing::SILENCE)?;
        Some(match late.outcome {
            AppendOutcome::Gap if late.previous != previous => AppendOutcome::Stored,
            outcome => outcome,
        })
    }
}
