//! Pipelined replication to one follower: appends go out without waiting, within a window of bytes.
//!
//! openraft follows each commit with a *notice*: an append without records, which only carries the commit index. If
//! no later record is waiting to be committed, the notice is held back briefly, since the next append would carry
//! the same index. A notice costs the follower a round and an apply of its own, so it is held for longer while the node is
//! busy with other groups' records.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::{FutureExt, Stream, StreamExt};
use openraft::errors::RPCError;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};
use tiergrid_api::planted::planted;
use tokio::time::{Instant, Sleep, sleep};

use super::Types;
use super::network::{Peer, unreachable};
use crate::coverage::Branch;
use crate::replication::member::decode_reply;
use crate::replication::messages::{Append, AppendOutcome, AppendReply, Message};
use crate::replication::record::{Leader, Position, Record};
use crate::replication::transport::PendingCall;
use crate::replication::{ConnectionClass, Tenant};

const WINDOW_BYTES: usize = 4 << 20;
const WINDOW_APPENDS: usize = 256;
const NOTICE_DELAY: Duration = Duration::from_millis(10);
const BUSY_NOTICE_DELAY_MAX: Duration = Duration::from_millis(100);
/// The stream starts afresh if the follower answers nothing for this long.
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

type Item = Result<StreamAppendResult<Types>, RPCError<Types>>;

impl From<AppendEntriesRequest<Types>> for Append {
    fn from(request: AppendEntriesRequest<Types>) -> Self {
        Self {
            vote: request.vote.into(),
            previous: request.prev_log_id.map(Into::into),
            committed: request.leader_commit.map(Into::into),
            records: request.entries.into_iter().map(Into::into).collect(),
        }
    }
}

/// Converts the outcome of an append of the records after `previous`, up to `last`, to openraft's type.
pub(super) fn result_of(
    outcome: AppendOutcome,
    previous: Option<Position>,
    last: Option<Position>,
) -> StreamAppendResult<Types> {
    match outcome {
        AppendOutcome::Stored => Ok(last.map(Into::into)),
        AppendOutcome::Gap => Err(StreamAppendError::Conflict(previous.unwrap_or_default().into())),
        AppendOutcome::Superseded(vote) => Err(StreamAppendError::HigherVote(vote.into())),
    }
}

struct Sent {
    call: PendingCall,
    leader: Leader,
    at: Instant,
    previous: Option<Position>,
    last: Option<Position>,
    bytes: usize,
}

pub(super) struct AppendStream<S> {
    peer: Peer,
    input: Option<S>,
    sent: VecDeque<Sent>,
    sent_bytes: usize,
    has_sent: bool,
    held_notice: Option<Append>,
    held_since: Instant,
    notice_due: Pin<Box<Sleep>>,
    reply_due: Pin<Box<Sleep>>,
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> AppendStream<S> {
    pub fn new(peer: Peer, input: S) -> Self {
        Self {
            peer,
            input: Some(input),
            sent: VecDeque::new(),
            sent_bytes: 0,
            has_sent: false,
            held_notice: None,
            held_since: Instant::now(),
            notice_due: Box::pin(sleep(NOTICE_DELAY)),
            reply_due: Box::pin(sleep(REPLY_TIMEOUT)),
        }
    }

    fn send(&mut self, append: Append) {
        Branch::RecordsSent.reach_if(!append.records.is_empty());
        let previous = append.previous;
        let last = append.last();
        let bytes = append.records.iter().map(Record::size).sum();
        let leader = append.vote.leader;
        let at = Instant::now();
        if !append.records.is_empty() {
            *self.peer.member.resources.records_sent_at.lock() = at;
        }
        if self.sent.is_empty() {
            self.reply_due.as_mut().reset(at + REPLY_TIMEOUT);
        }
        let call = self.peer.member.send(self.peer.target, ConnectionClass::Log, Message::Append(append));
        self.sent.push_back(Sent { call, leader, at, previous, last, bytes });
        self.sent_bytes += bytes;
        self.has_sent = true;
        self.held_notice = None;
    }

    fn take_input(&mut self, context: &mut Context<'_>) {
        while self.sent_bytes < WINDOW_BYTES && self.sent.len() < WINDOW_APPENDS {
            let Some(Poll::Ready(request)) = self.input.as_mut().map(|input| input.poll_next_unpin(context))
            else {
                break;
            };
            let Some(request) = request else {
                self.input = None;
                break;
            };
            let append = Append::from(request);
            if self.has_sent && append.records.is_empty() && append.committed >= append.previous {
                if let Some(earlier) = self.sent.back_mut().filter(|_| planted("date-reply-by-notice")) {
                    earlier.at = Instant::now();
                }
                if self.held_notice.replace(append).is_none() {
                    self.held_since = Instant::now();
                    self.notice_due.as_mut().reset(self.held_since + NOTICE_DELAY);
                }
            } else {
                self.send(append);
            }
        }
        if self.held_notice.is_some()
            && (self.input.is_none() || self.is_notice_due(context))
            && let Some(notice) = self.held_notice.take()
        {
            self.send(notice);
        }
    }

    /// The metadata's notices are never put off, since every node acts on what they commit.
    fn is_notice_due(&mut self, context: &mut Context<'_>) -> bool {
        while self.notice_due.poll_unpin(context).is_ready() {
            let member = &self.peer.member;
            let now = Instant::now();
            let is_busy = now < *member.resources.records_sent_at.lock() + NOTICE_DELAY;
            let next = now + 2 * NOTICE_DELAY;
            if !is_busy
                || next > self.held_since + BUSY_NOTICE_DELAY_MAX
                || member.threads.apply.tenant() == Tenant::Node
            {
                return true;
            }
            self.notice_due.as_mut().reset(next);
        }
        false
    }

    fn finish(&mut self, item: Item) -> Poll<Option<Item>> {
        self.input = None;
        self.held_notice = None;
        self.sent.clear();
        Poll::Ready(Some(item))
    }
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> Stream for AppendStream<S> {
    type Item = Item;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Item>> {
        let this = self.get_mut();
        this.take_input(context);
        let Some(oldest) = this.sent.front_mut() else {
            return if this.input.is_some() { Poll::Pending } else { Poll::Ready(None) };
        };
        let reply = match oldest.call.poll_unpin(context) {
            Poll::Ready(reply) => decode_reply::<AppendReply>(reply),
            Poll::Pending if this.reply_due.poll_unpin(context).is_ready() => {
                Err(io::ErrorKind::TimedOut.into())
            }
            Poll::Pending => return Poll::Pending,
        };
        let Sent { leader, at, previous, last, bytes, .. } =
            this.sent.pop_front().expect("it was just polled");
        this.sent_bytes -= bytes;
        this.reply_due.as_mut().reset(Instant::now() + REPLY_TIMEOUT);
        let AppendReply { outcome, follower_status } = match reply {
            Ok(reply) => reply,
            Err(error) => return this.finish(Err(unreachable(&error).into())),
        };
        this.peer.member.note_reply(this.peer.target, leader, at.into_std(), &outcome, follower_status);
        match result_of(outcome, previous, last) {
            stored @ Ok(_) => Poll::Ready(Some(Ok(stored))),
            refused => this.finish(Ok(refused)),
        }
    }
}
