//! Passing the result of a command from the state machine that applied it to the task that proposed it.
//!
//! Raft itself returns only the command's log index, so that neither openraft nor a [`Group`](super::Group) is generic
//! over the result's type, and both are compiled once. The result waits here, under that index.
//!
//! Invariant: replies are kept only while a [`ReplyWaiter`] exists. So a follower keeps none, and those of proposers
//! that gave up are dropped with the last waiter.

use std::mem;

use parking_lot::Mutex;

use crate::LogIndex;

/// A state machine's replies that their proposers have not taken yet.
pub struct ReplyTable<R>(Mutex<State<R>>);

struct State<R> {
    waiters: usize,
    /// A proposer has only a few commands in flight, so this is short.
    replies: Vec<(LogIndex, R)>,
}

impl<R> Default for ReplyTable<R> {
    fn default() -> Self {
        Self(Mutex::new(State { waiters: 0, replies: Vec::new() }))
    }
}

impl<R> ReplyTable<R> {
    /// Registers a proposer. Call it before [`Group::propose`](super::Group::propose).
    pub fn waiter(&self) -> ReplyWaiter<'_, R> {
        self.0.lock().waiters += 1;
        ReplyWaiter(self)
    }

    /// Whether any proposer is waiting. If none is, nobody will read the replies to the commands already committed.
    pub fn has_waiters(&self) -> bool {
        self.0.lock().waiters > 0
    }

    /// Keeps the reply to the command at `index`, or drops it if nobody is waiting.
    pub fn put(&self, index: LogIndex, reply: R) {
        let mut state = self.0.lock();
        if state.waiters > 0 {
            state.replies.push((index, reply));
        }
    }
}

/// One proposer's registration with a [`ReplyTable`].
pub struct ReplyWaiter<'a, R>(&'a ReplyTable<R>);

impl<R> ReplyWaiter<'_, R> {
    /// Takes the reply to the command at `index`.
    ///
    /// # Panics
    ///
    /// If that command has not been applied since this waiter was made.
    pub fn take(self, index: LogIndex) -> R {
        let mut state = self.0.0.lock();
        let found = state.replies.iter().rposition(|(at, _)| *at == index);
        state.replies.swap_remove(found.expect("a state machine replies to every command")).1
    }
}

impl<R> Drop for ReplyWaiter<'_, R> {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.waiters -= 1;
        if state.waiters == 0 && !state.replies.is_empty() {
            let unclaimed = mem::take(&mut state.replies);
            // They may be large, so they are freed outside the lock.
            drop(state);
            drop(unclaimed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_proposer_gets_its_own_reply_and_none_is_kept_without_a_waiter() {
        let table = ReplyTable::default();
        table.put(LogIndex(0), "on a follower");
        assert!(table.0.lock().replies.is_empty());

        let [first, second, gives_up] = [(); 3].map(|()| table.waiter());
        for (index, reply) in [(1, "first"), (2, "second"), (3, "unclaimed")] {
            table.put(LogIndex(index), reply);
        }
        drop(gives_up);
        assert_eq!(second.take(LogIndex(2)), "second");
        assert!(table.has_waiters());
        assert_eq!(first.take(LogIndex(1)), "first");
        assert!(!table.has_waiters() && table.0.lock().replies.is_empty());
    }
}
