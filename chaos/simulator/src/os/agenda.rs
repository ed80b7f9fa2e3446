//! What is to happen later, outside every runtime: a packet's arrival, the end of a job.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::clock;

pub type Event = Box<dyn FnOnce()>;

#[derive(Default)]
struct Agenda {
    /// By their time, and then in the order of their planning.
    events: BTreeMap<(Duration, u64), Event>,
    planned: u64,
}

thread_local!(static AGENDA: RefCell<Agenda> = RefCell::default());

pub fn after(delay: Duration, event: impl FnOnce() + 'static) {
    AGENDA.with_borrow_mut(|agenda| {
        agenda.planned += 1;
        agenda.events.insert((clock::now() + delay, agenda.planned), Box::new(event));
    });
}

/// Takes the next event, if it is due by `limit`.
pub(super) fn take_next(limit: Duration) -> Option<(Duration, Event)> {
    AGENDA.with_borrow_mut(|agenda| {
        let next = agenda.events.first_entry().filter(|next| next.key().0 <= limit)?;
        Some((next.key().0, next.remove()))
    })
}
