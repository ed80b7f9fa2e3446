//! A partition's recent events, from which streams are served and resumed.
//!
//! Every replica records what it applies, in memory, so a stream survives a failover. Subscribers pull from here at their
//! own pace and the writer never waits for them: one that falls behind the history gets [`EventsGone`].
//!
//! Invariant: the history has every event after its floor, with no gaps.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_api::{EntryKey, EventKind, TypeName, Version};
use tiergrid_store::{Effect, Entry};
use tokio::sync::watch;

const AGE_MAX: Duration = Duration::from_secs(10 * 60);

/// The memory that a node's histories share. A busy partition may use what quiet ones leave.
pub struct HistoryBudget {
    limit: usize,
    used: AtomicUsize,
    histories: AtomicUsize,
}

impl HistoryBudget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicUsize::new(0), histories: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    /// Its number among the partition's events, which are numbered without gaps.
    pub number: Version,
    pub kind: EventKind,
    pub type_name: TypeName,
    pub key: EntryKey,
    /// The entry after the event, or before it if the event removed it.
    pub entry: Entry,
}

impl Event {
    pub fn size(&self) -> usize {
        const ALLOCATIONS: usize = 96;
        let key = self.key.id.as_str().len()
            + self.key.routing.as_ref().map_or(0, |routing| routing.as_str().len());
        size_of::<Self>() + ALLOCATIONS + key + self.entry.document.len()
    }
}

/// The events of one command.
pub type Events = Arc<[Event]>;

struct Batch {
    events: Events,
    last: Version,
    bytes: usize,
    recorded: Instant,
}

struct Retained {
    batches: VecDeque<Batch>,
    /// Every event after this one is kept.
    floor: Version,
    bytes: usize,
}

pub struct History {
    budget: Arc<HistoryBudget>,
    retained: Mutex<Retained>,
    /// The number of the last event. It changes only while `kept` is locked.
    last: watch::Sender<Version>,
    /// When a subscriber or a waiting call last asked.
    last_asked: Mutex<Option<Instant>>,
}

/// Some events after the ones asked for are no longer kept.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct EventsGone;

impl History {
    pub fn new(budget: Arc<HistoryBudget>, last: Version) -> Self {
        budget.histories.fetch_add(1, Ordering::Relaxed);
        Self {
            budget,
            retained: Mutex::new(Retained { batches: VecDeque::new(), floor: last, bytes: 0 }),
            last: watch::Sender::new(last),
            last_asked: Mutex::default(),
        }
    }

    /// The number of the last event, now and as it changes.
    pub fn last(&self) -> watch::Receiver<Version> {
        *self.last_asked.lock() = Some(Instant::now());
        self.last.subscribe()
    }

    /// Whether somebody may yet want the events that happen now.
    pub fn is_watched(&self) -> bool {
        self.last_asked.lock().is_some_and(|at| at.elapsed() < AGE_MAX)
    }

    /// Adds one command's effects.
    pub fn record(&self, effects: Vec<Effect>) {
        let (Some(first), Some(last)) =
            (effects.first().map(|effect| effect.number), effects.last().map(|effect| effect.number))
        else {
            return;
        };
        let event = |Effect { number, kind, type_name, key, before, after, .. }| Event {
            number,
            kind,
            type_name,
            key,
            entry: after.or(before).expect("an effect has an entry"),
        };
        let events: Events = effects.into_iter().map(event).collect();
        let bytes = events.iter().map(Event::size).sum();
        let now = Instant::now();
        self.skip_to(Version(first.0 - 1));
        let mut retained = self.retained.lock();
        retained.bytes += bytes;
        self.budget.used.fetch_add(bytes, Ordering::Relaxed);
        retained.batches.push_back(Batch { events, last, bytes, recorded: now });
        self.last.send_replace(last);
        self.evict(&mut retained, now, 1);
    }

    /// Notes that the partition has reached `last`. If it got there by a snapshot or a new generation, and not by
    /// recorded events, the history starts afresh.
    pub fn skip_to(&self, last: Version) {
        let mut retained = self.retained.lock();
        if *self.last.borrow() != last {
            self.budget.used.fetch_sub(retained.bytes, Ordering::Relaxed);
            *retained = Retained { batches: VecDeque::new(), floor: last, bytes: 0 };
            self.last.send_replace(last);
        }
    }

    /// Drops what is too old, or more than this history's share when memory is short.
    pub fn trim(&self) {
        self.evict(&mut self.retained.lock(), Instant::now(), 0);
    }

    /// The newest `spared` batches stay whatever their size, so that subscribers get a moment to fetch them.
    fn evict(&self, retained: &mut Retained, now: Instant, spared: usize) {
        let share = self.budget.limit / self.budget.histories.load(Ordering::Relaxed).max(1);
        while retained.batches.len() > spared
            && let Some(oldest) = retained.batches.front()
            && (retained.bytes > share && self.budget.used() > self.budget.limit
                || now - oldest.recorded > AGE_MAX)
        {
            self.budget.used.fetch_sub(oldest.bytes, Ordering::Relaxed);
            retained.floor = oldest.last;
            retained.bytes -= oldest.bytes;
            retained.batches.pop_front();
        }
    }

    /// The batches that have the events after `after`, until they come to `bytes_max`, and their size.
    /// The first may begin with earlier events.
    pub fn after(&self, after: Version, bytes_max: usize) -> Result<(Vec<Events>, usize), EventsGone> {
        let retained = self.retained.lock();
        if after < retained.floor {
            return Err(EventsGone);
        }
        let mut batches = Vec::new();
        let mut bytes = 0;
        for batch in retained.batches.range(retained.batches.partition_point(|batch| batch.last <= after)..) {
            batches.push(batch.events.clone());
            bytes += batch.bytes;
            if bytes >= bytes_max {
                break;
            }
        }
        Ok((batches, bytes))
    }
}

impl Drop for History {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.retained.get_mut().bytes, Ordering::Relaxed);
        self.budget.histories.fetch_sub(1, Ordering::Relaxed);
    }
}
