//! The cluster's events, as one node keeps them.
//!
//! Each event that a node [records](Journal::record) becomes a line of its log and an entry of its journal.
//! Nodes fetch each other's entries, so each has the whole history, and none needs a majority to add to it.
//! The journal is not part of the cluster's state: a crash may lose entries, and no decision depends on one.

mod file;
mod logging;
mod summary;

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_api::{ClusterEvent, ClusterEventKind as Kind, SpaceName};
use tokio::runtime::Handle;

use self::file::JournalFile;
pub use self::summary::partition_ranges;
use crate::NodeId;
use crate::replication::Threads;

/// How many entries are kept.
const ENTRIES_MAX: usize = 2000;
/// Events of single partitions are held this long, so that similar ones can be summarized.
const SUMMARY_DELAY: Duration = Duration::from_secs(1);
/// This many pending events are flushed at once.
const PENDING_MAX: usize = 16_384;
/// Reports of the same thing by different nodes count as one event if they are this close in time.
const SAME_EVENT_WITHIN: Duration = Duration::from_secs(5);
/// See [`Journal::record_throttled`].
const THROTTLE_INTERVAL: Duration = Duration::from_secs(60);

/// Orders the entries of one node. It grows across restarts, and when the clock is set back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct EntryNumber(pub u64);

/// An event, with the node that recorded it. It is stored and sent as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub by: NodeId,
    pub number: EntryNumber,
    pub event: ClusterEvent,
}

/// A handle on the node's journal. None of its calls waits for a disk.
#[derive(Clone)]
pub struct Journal(Arc<Inner>);

struct Inner {
    me: NodeId,
    runtime: Handle,
    file: JournalFile,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// In the order of their arrival.
    entries: VecDeque<Entry>,
    /// The last entry that each node is known to have recorded.
    newest: BTreeMap<NodeId, EntryNumber>,
    /// The events of single partitions that wait to be summarized.
    pending: Vec<ClusterEvent>,
    last_throttled: BTreeMap<(Kind, Option<SpaceName>), Instant>,
}

impl Journal {
    /// Reads the entries in `path`. A missing or damaged file only makes the history shorter.
    pub(crate) fn open(path: PathBuf, me: NodeId, threads: &Threads) -> Self {
        let runtime = threads.runtime(0).clone();
        let (file, stored) = JournalFile::open(path, threads.platform().pool("journal", 1));
        let mut state = State::default();
        stored.into_iter().for_each(|entry| state.insert(entry));
        Self(Arc::new(Inner { me, runtime, file, state: Mutex::new(state) }))
    }

    /// Logs and stores an event. An event of one partition is held briefly, and summarized with similar ones.
    pub fn record(&self, event: ClusterEvent) {
        if event.partition.is_none() {
            // The log keeps the order in which things happened.
            self.flush();
            return self.publish(event);
        }
        let mut state = self.0.state.lock();
        state.pending.push(event);
        let count = state.pending.len();
        drop(state);
        if count == 1 {
            self.0.runtime.spawn(flush_later(Arc::downgrade(&self.0)));
        } else if count >= PENDING_MAX {
            self.flush();
        }
    }

    /// Records at most one event a minute for each kind and space. For events that requests can cause at any
    /// rate.
    pub fn record_throttled(&self, event: ClusterEvent) {
        let key = (event.kind, event.space.clone());
        let mut state = self.0.state.lock();
        if state.last_throttled.get(&key).is_none_or(|last| last.elapsed() >= THROTTLE_INTERVAL) {
            state.last_throttled.retain(|_, last| last.elapsed() < THROTTLE_INTERVAL);
            state.last_throttled.insert(key, Instant::now());
            drop(state);
            self.record(event);
        }
    }

    /// Summarizes and records the pending events.
    pub fn flush(&self) {
        let pending = std::mem::take(&mut self.0.state.lock().pending);
        summary::summarize(pending).into_iter().for_each(|event| self.publish(event));
    }

    /// Returns once all recorded events are written to the file, though not synced.
    pub async fn close(&self) {
        self.flush();
        self.0.file.written().await;
    }

    fn publish(&self, event: ClusterEvent) {
        logging::log(&event);
        let micros = event.time.0.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
        let mut state = self.0.state.lock();
        let last = state.newest.get(&self.0.me).copied().unwrap_or_default();
        let entry = Entry { by: self.0.me, number: EntryNumber((last.0 + 1).max(micros as u64)), event };
        self.append(&mut state, entry);
    }

    fn append(&self, state: &mut State, entry: Entry) {
        state.insert(entry);
        self.0.file.append_last(&state.entries);
    }

    /// The history, the newest last.
    pub(crate) fn events(&self) -> Vec<ClusterEvent> {
        let mut events: Vec<_> =
            self.0.state.lock().entries.iter().map(|entry| entry.event.clone()).collect();
        events.sort_by_key(|event| event.time);
        events
    }

    /// The last entry that this journal has seen of a node.
    pub(crate) fn newest_of(&self, node: NodeId) -> EntryNumber {
        self.0.state.lock().newest.get(&node).copied().unwrap_or_default()
    }

    /// What this node has recorded since an entry.
    pub(crate) fn own_after(&self, after: EntryNumber) -> Vec<Entry> {
        let state = self.0.state.lock();
        state.entries.iter().filter(|entry| entry.by == self.0.me && entry.number > after).cloned().collect()
    }

    /// Adds another node's entries, except for those already known.
    pub(crate) fn merge(&self, entries: Vec<Entry>) {
        let mut state = self.0.state.lock();
        for entry in entries {
            let newest = state.newest.entry(entry.by).or_default();
            let is_new = entry.number > *newest;
            *newest = entry.number.max(*newest);
            if is_new && !state.entries.iter().any(|known| is_same_event(known, &entry)) {
                self.append(&mut state, entry);
            }
        }
    }
}

impl State {
    fn insert(&mut self, entry: Entry) {
        let newest = self.newest.entry(entry.by).or_default();
        *newest = entry.number.max(*newest);
        if self.entries.len() == ENTRIES_MAX {
            let oldest = self.entries.iter().enumerate().min_by_key(|(_, entry)| entry.event.time);
            self.entries.remove(oldest.map_or(0, |(index, _)| index));
        }
        self.entries.push_back(entry);
    }
}

async fn flush_later(journal: Weak<Inner>) {
    tokio::time::sleep(SUMMARY_DELAY).await;
    if let Some(inner) = journal.upgrade() {
        Journal(inner).flush();
    }
}

/// Whether two nodes report the same thing. In a large cluster, the reports of one node's failure would
/// otherwise push out all history.
fn is_same_event(one: &Entry, other: &Entry) -> bool {
    let a = &one.event;
    let b = &other.event;
    let is_seen_by_all =
        matches!(a.kind, Kind::PeerLost | Kind::PeerBack | Kind::MajorityLost | Kind::MajorityRegained);
    let apart = || a.time.0.duration_since(b.time.0).unwrap_or_else(|behind| behind.duration());
    one.by != other.by
        && (a.kind, &a.node, &a.space, a.partition) == (b.kind, &b.node, &b.space, b.partition)
        && (is_seen_by_all || a.detail == b.detail)
        && apart() < SAME_EVENT_WITHIN
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(dir: &tempfile::TempDir, node: u64) -> Journal {
        Journal::open(dir.path().join(node.to_string()), node.into(), &Threads::on_this_runtime())
    }

    #[tokio::test]
    async fn the_newest_entries_outlive_a_restart_and_a_torn_line_in_a_file_of_bounded_size() {
        let dir = tempfile::tempdir().unwrap();
        let journal = open(&dir, 1);
        for count in 0..3 * ENTRIES_MAX {
            journal.record(ClusterEvent::new(Kind::SlowQuery, count.to_string()));
        }
        journal.close().await;
        let stored = std::fs::read_to_string(dir.path().join("1")).unwrap();
        assert!(stored.lines().count() <= 2 * ENTRIES_MAX);
        std::fs::write(dir.path().join("1"), stored + "{\"by\":").unwrap();

        let journal = open(&dir, 1);
        journal.record(ClusterEvent::new(Kind::NodeStarted, "again"));
        journal.close().await;
        let details: Vec<_> = open(&dir, 1).events().into_iter().map(|event| event.detail).collect();
        assert_eq!(details.len(), ENTRIES_MAX);
        assert_eq!(details[ENTRIES_MAX - 2..], [(3 * ENTRIES_MAX - 1).to_string(), "again".into()]);
    }

    #[tokio::test]
    async fn what_two_nodes_notice_is_one_event_and_nothing_is_fetched_twice() {
        let dir = tempfile::tempdir().unwrap();
        let first = open(&dir, 1);
        let second = open(&dir, 2);
        let dead = "n3".parse().unwrap();
        first.record(ClusterEvent::new(Kind::PeerLost, "n1 cannot reach n3").on(&dead));
        second.record(ClusterEvent::new(Kind::PeerLost, "n2 cannot reach n3").on(&dead));
        (0..2).for_each(|_| second.record_throttled(ClusterEvent::new(Kind::SlowQuery, "slow")));
        (0..2).for_each(|_| first.merge(second.own_after(EntryNumber(0))));
        let kinds: Vec<_> = first.events().iter().map(|event| event.kind).collect();
        assert_eq!(kinds, [Kind::PeerLost, Kind::SlowQuery]);
        assert!(second.own_after(first.newest_of(2.into())).is_empty());
    }
}
