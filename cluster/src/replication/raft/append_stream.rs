//! Pipelined replication to one follower: appends go out without waiting, within a window of bytes.
//!
//! openraft follows each commit with a *notice*, an append without records. Two things are done about those.
//!
//! - A notice that no write waits for is held back briefly, since the next append carries the same news.
//! - openraft dates an acknowledgement by the newest request that ends at the same position. Were a notice
//!   behind the request that is answered, the leader would count its lease, and confirm reads, from a moment
//!   that the follower never vouched for. So such an acknowledgement is withheld until a later one arrives.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::{FutureExt, Stream, StreamExt};
use openraft::errors::RPCError;
use openraft::raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult};
use tokio::time::{Instant, Sleep, sleep};

use super::Types;
use super::network::{Peer, unreachable};
use crate::replication::group::decode_reply;
use crate::replication::messages::{Append, AppendOutcome, Appended, Message};
use crate::replication::record::{Position, Record};
use crate::replication::transport::Call;

const WINDOW_BYTES: usize = 4 << 20;
const WINDOW_APPENDS: usize = 256;
const NOTICE_DELAY: Duration = Duration::from_millis(10);
/// The stream starts afresh if the follower answers nothing for this long.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

type Item = Result<StreamAppendResult<Types>, RPCError<Types>>;

struct Sent {
    call: Call,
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
    notice_due: Pin<Box<Sleep>>,
    answer_due: Pin<Box<Sleep>>,
    withheld: Option<Position>,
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
            notice_due: Box::pin(sleep(NOTICE_DELAY)),
            answer_due: Box::pin(sleep(ANSWER_TIMEOUT)),
            withheld: None,
        }
    }

    fn send(&mut self, append: Append) {
        let (previous, last) = (append.previous, append.last());
        let bytes = append.records.iter().map(Record::size).sum();
        if self.sent.is_empty() {
            self.answer_due.as_mut().reset(Instant::now() + ANSWER_TIMEOUT);
        }
        let call = self.peer.core.send(self.peer.target, self.peer.lane, Message::Append(append));
        self.sent.push_back(Sent { call, previous, last, bytes });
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
            let append = Append {
                vote: request.vote.into(),
                previous: request.prev_log_id.map(Into::into),
                committed: request.leader_commit.map(Into::into),
                records: request.entries.into_iter().map(Into::into).collect(),
            };
            if self.has_sent && append.records.is_empty() && append.committed >= append.previous {
                if self.held_notice.replace(append).is_none() {
                    self.notice_due.as_mut().reset(Instant::now() + NOTICE_DELAY);
                }
            } else {
                self.send(append);
            }
        }
        if self.held_notice.is_some()
            && (self.input.is_none() || self.notice_due.poll_unpin(context).is_ready())
            && let Some(notice) = self.held_notice.take()
        {
            self.send(notice);
        }
    }

    /// What to tell openraft now that the follower has stored everything up to `last`.
    fn acknowledge(&mut self, last: Option<Position>) -> Option<Item> {
        let next_ends_at =
            self.sent.front().map(|sent| sent.last).or(self.held_notice.as_ref().map(Append::last));
        let reported = if next_ends_at == Some(last) {
            Some(std::mem::replace(&mut self.withheld, last).filter(|earlier| Some(*earlier) < last)?)
        } else {
            self.withheld = None;
            last
        };
        Some(Ok(Ok(reported.map(Into::into))))
    }

    fn finish(&mut self, item: Item) -> Poll<Option<Item>> {
        (self.input, self.held_notice) = (None, None);
        self.sent.clear();
        Poll::Ready(Some(item))
    }
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> Stream for AppendStream<S> {
    type Item = Item;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Item>> {
        let this = self.get_mut();
        loop {
            this.take_input(context);
            let Some(oldest) = this.sent.front_mut() else {
                return if this.input.is_some() { Poll::Pending } else { Poll::Ready(None) };
            };
            let reply = match oldest.call.poll_unpin(context) {
                Poll::Ready(reply) => decode_reply::<Appended>(reply),
                Poll::Pending if this.answer_due.poll_unpin(context).is_ready() => {
                    Err(io::ErrorKind::TimedOut.into())
                }
                Poll::Pending => return Poll::Pending,
            };
            let (previous, last) = (oldest.previous, oldest.last);
            this.sent_bytes -= oldest.bytes;
            this.sent.pop_front();
            this.answer_due.as_mut().reset(Instant::now() + ANSWER_TIMEOUT);
            let Appended { outcome, standing } = match reply {
                Ok(appended) => appended,
                Err(error) => return this.finish(Err(unreachable(&error).into())),
            };
            this.peer.core.note_standing(this.peer.target, standing);
            match outcome {
                AppendOutcome::Stored => {
                    if let Some(item) = this.acknowledge(last) {
                        return Poll::Ready(Some(item));
                    }
                }
                AppendOutcome::Gap => {
                    return this
                        .finish(Ok(Err(StreamAppendError::Conflict(previous.unwrap_or_default().into()))));
                }
                AppendOutcome::Superseded(vote) => {
                    return this.finish(Ok(Err(StreamAppendError::HigherVote(vote.into()))));
                }
            }
        }
    }
}
