//! Leases and holds. Each has a row under the time at which it ends, and every command ends some that are due.

use bytes::Bytes;
use tiergrid_api::{Span, TypeName};

use super::Applier;
use super::entries::NewEntry;
use crate::driver::ScanMode;
use crate::entry::Header;
use crate::error::Result;
use crate::keys::{self, Timer};
use crate::state::type_name;

/// One command ends at most this many timers, and stops once their entries reach `ENDED_BYTES_MAX`.
const ENDED_MAX: usize = 1000;
const ENDED_BYTES_MAX: usize = 4 << 20;
/// How far ahead to look for the next timer. Beyond that there may be many tombstones from renewed leases.
const HORIZON: Span = Span::from_millis(10_000);

impl Applier<'_> {
    pub(super) fn move_timers(
        &mut self,
        name: &TypeName,
        entry: &[u8],
        before: Option<Header>,
        after: Option<Header>,
    ) {
        let times =
            |header: Option<Header>| header.map_or([None; 2], |header| [header.expires, header.held_until]);
        let moves = [Timer::Lease, Timer::Hold].into_iter().zip(times(before).into_iter().zip(times(after)));
        let head = &mut self.state.head;
        for (timer, (old, new)) in moves.filter(|(_, (old, new))| old != new) {
            if let Some(time) = old {
                self.batch.delete(keys::timer(time, timer, entry));
                head.timers -= 1;
            }
            if let Some(time) = new {
                self.batch
                    .put(keys::timer(time, timer, entry), Bytes::copy_from_slice(name.as_str().as_bytes()));
                head.timers += 1;
            }
            head.next_timer = head.next_timer.into_iter().chain(new).min().filter(|_| head.timers > 0);
        }
    }

    pub(super) fn end_due_timers(&mut self) -> Result<()> {
        let now = self.state.head.clock;
        let Some(first) = self.state.head.next_timer.filter(|first| *first <= now) else { return Ok(()) };
        let mut due = Vec::new();
        let mut next = now.after(HORIZON);
        self.batch.scan(
            &**self.driver,
            &(keys::timers(first)..keys::timers(next)),
            ScanMode::Forward,
            &mut |key, name| {
                let (time, entry) = keys::split_timer(key)?;
                if time > now || due.len() == ENDED_MAX {
                    next = time;
                    return Ok(false);
                }
                due.push((time, type_name(name)?, keys::decode_identity(keys::identity(entry))?));
                Ok(true)
            },
        )?;
        let mut bytes = 0;
        for (time, name, key) in due {
            if bytes >= ENDED_BYTES_MAX {
                next = time;
                break;
            }
            // `locate` removes an entry whose lease has ended.
            let effects = self.effects.len();
            let lookup = self.locate(&name, key)?;
            if let Some(held) =
                lookup.entry.clone().filter(|entry| entry.header.held_until.is_some_and(|end| end <= now))
            {
                self.replace(lookup, NewEntry { held_until: None, ..NewEntry::from_entry(&held) })?;
            }
            bytes += self.effects[effects..]
                .iter()
                .filter_map(|effect| effect.before.as_ref())
                .map(|entry| entry.document.len())
                .sum::<usize>();
        }
        self.state.head.next_timer = (self.state.head.timers > 0).then_some(next);
        Ok(())
    }
}
