//! Serving a subscriber's next events from the history.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tiergrid_api::{Consistency, RoutingValue, TypeName, Version};
use tiergrid_cluster::replication::Pool;
use tiergrid_store::Filter;
use tokio::time::{Instant, timeout_at};

use super::history::{Event, Events, EventsGone, History};

/// A call waits this long for an event. Then it is made again, which finds a new primary if there is one.
pub const EVENT_WAIT: Duration = Duration::from_secs(2);
/// How much history is examined at a time.
pub const EXAMINED_BYTES_MAX: usize = 1 << 20;
/// More than this is examined on a pool, since the caller's thread must not block.
pub const INLINE_BYTES_MAX: usize = 32 << 10;

/// Asks for a type's events that match a filter.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EventQuery {
    pub type_name: TypeName,
    pub routing: Option<RoutingValue>,
    pub filter: Arc<Filter>,
    /// Without it, the reply has no events, and only gives the partition's present version.
    pub after: Option<Version>,
    pub bytes_max: usize,
    /// An applied event never changes, so any replica may serve it. Only the start of a stream needs the primary.
    pub consistency: Consistency,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct EventPage {
    pub events: Vec<Event>,
    /// The last event that was looked at.
    pub upto: Version,
    /// The size of the next match, if that did not fit.
    pub next_bytes: Option<usize>,
}

impl EventPage {
    /// The page without what comes after `last`.
    pub fn ending_at(mut self, last: Version) -> Self {
        self.events.retain(|event| event.number <= last);
        Self { upto: self.upto.min(last), next_bytes: self.next_bytes.filter(|_| self.upto < last), ..self }
    }
}

impl EventQuery {
    fn select(&self, batches: &[Events], after: Version) -> EventPage {
        let mut page = EventPage { events: Vec::new(), upto: after, next_bytes: None };
        let mut matcher = self.filter.matcher();
        let mut room = self.bytes_max;
        for event in batches.iter().flat_map(|batch| batch.iter()).filter(|event| event.number > after) {
            let routed = self.routing.is_none() || event.key.routing == self.routing;
            if event.type_name == self.type_name && routed && matcher.matches(&event.entry.document) {
                if event.size() > room {
                    page.next_bytes = Some(event.size());
                    break;
                }
                room -= event.size();
                page.events.push(event.clone());
            }
            page.upto = event.number;
        }
        page
    }

    /// Waits up to [`EVENT_WAIT`] for a matching event, and gives the page that starts with it.
    pub(super) async fn next_page(self, history: &History, pool: &Pool) -> Result<EventPage, EventsGone> {
        let mut last = history.last();
        let now = *last.borrow();
        let Some(mut after) = self.after else {
            return Ok(EventPage { events: Vec::new(), upto: now, next_bytes: None });
        };
        let query = Arc::new(self);
        let until = Instant::now() + EVENT_WAIT;
        loop {
            let _ = timeout_at(until, last.wait_for(|last| *last > after)).await;
            let (batches, bytes) = history.after(after, EXAMINED_BYTES_MAX)?;
            let page = if bytes <= INLINE_BYTES_MAX {
                query.select(&batches, after)
            } else {
                let query = query.clone();
                pool.run(move || query.select(&batches, after)).await
            };
            // A call with no room only asks whether the events are kept.
            if query.bytes_max == 0
                || !page.events.is_empty()
                || page.next_bytes.is_some()
                || Instant::now() >= until
            {
                return Ok(page);
            }
            after = page.upto;
        }
    }
}

#[cfg(test)]
mod tests {
    use tiergrid_api::{EntryKey, EventKind};
    use tiergrid_store::{Entry, Header};

    use super::*;

    #[test]
    fn a_page_can_be_ended_where_the_primary_is() {
        let event = |number| Event {
            number: Version(number),
            kind: EventKind::Write,
            type_name: "t".parse().unwrap(),
            key: EntryKey { id: "a".parse().unwrap(), routing: None },
            entry: Entry {
                header: Header { version: Version(number), expires: None, held_until: None },
                document: "{}".into(),
            },
        };
        let ending_at = |last| {
            let page = EventPage { events: [4, 6].map(event).into(), upto: Version(7), next_bytes: Some(9) };
            let page = page.ending_at(Version(last));
            (page.events.len(), page.upto.0, page.next_bytes)
        };
        assert_eq!([5, 7, 8].map(ending_at), [(1, 5, None), (2, 7, None), (2, 7, Some(9))]);
    }
}
