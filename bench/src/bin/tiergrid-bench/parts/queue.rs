//! Shows that a take costs the same after a million entries have passed through a queue as at its start.
//!
//! It calls one store directly, and reports a take's median microseconds in each tenth of the entries.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tiergrid_api::{ByteSize, EntryKey, QueryRequest};
use tiergrid_store::*;

use crate::options::Options;
use crate::report::Report;

/// One take in so many is of a single entry, and is timed. The others are taken together, which is quicker.
const GROUP: u64 = 100;
const ENTRIES: usize = 1_000_000;

struct Queue {
    store: Arc<Store>,
    target: TypeRef,
    /// Whether ids rise, as a counter's do, or are scattered, as generated ones are.
    rising: bool,
    written: u64,
}

impl Queue {
    fn run(&self, operation: Operation) -> Result<WriteReply> {
        let command = Command {
            clock: Clock(0),
            wall: WallTime(0),
            requests: vec![operation.into()],
            prefetched: Vec::new(),
        };
        Ok(self.store.apply([(0, command, Audience::Subscribers)], b"")?.remove(0).replies.remove(0))
    }

    fn write(&mut self, count: u64) -> Result<()> {
        let entries = (self.written..self.written + count).map(|n| {
            let id = format!("{:016x}", if self.rising { n } else { n.wrapping_mul(0x9E37_79B9_7F4A_7C15) });
            Ok((EntryKey { id: id.parse()?, routing: None }, format!(r#"{{"job":{n}}}"#).into()))
        });
        self.run(Operation::Bulk {
            target: self.target.clone(),
            entries: entries.collect::<Result<_>>()?,
            lease: None,
        })?;
        self.written += count;
        Ok(())
    }

    fn take(&self, limit: u64) -> Result<()> {
        let mut query = Query::candidates(self.target.clone(), &QueryRequest::default(), true)?;
        query.limit = limit as usize + 16;
        let ReadReply::Query(answer) = self.store.read(&Read::Query(query.clone().into()))? else {
            bail!("no answer");
        };
        let Matches::Page(page) = answer.matches else { bail!("no page") };
        let candidates = page.hits.into_iter().map(|hit| hit.key).collect();
        let action = SweepAction::Take { limit, hold: None };
        match self.run(Operation::Sweep(Box::new(Sweep {
            target: query.target,
            filter: query.filter,
            candidates,
            more: false,
            action,
        })))? {
            WriteReply::Taken { entries, .. } if entries.len() as u64 == limit => Ok(()),
            other => bail!("the take got {other:?}"),
        }
    }
}

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let entries = options.scaled(ENTRIES) as u64;
    let space = Space::new(&Engine::new(ByteSize(1 << 30))?, "queue".parse()?, &Default::default())?;
    for (name, rising, backlog) in [
        ("full, rising", true, entries),
        ("full, scattered", false, entries),
        ("short, rising", true, 0),
        ("short, scattered", false, 0),
    ] {
        let home = options.scratch()?;
        let target = TypeRef { name: "job".parse()?, layout: Revision(0) };
        let mut queue = Queue { store: Store::create(&space, home.path())?, target, rising, written: 0 };
        (0..backlog / GROUP).try_for_each(|_| queue.write(GROUP))?;
        let mut line = format!("{name:18}");
        for _ in 0..10 {
            let mut times = Vec::new();
            for _ in 0..entries / GROUP / 10 {
                if backlog == 0 {
                    queue.write(GROUP)?;
                }
                let start = Instant::now();
                queue.take(1)?;
                times.push(start.elapsed());
                queue.take(GROUP - 1)?;
            }
            times.sort_unstable();
            line += &format!("{:7}", times.get(times.len() / 2).map_or(0, Duration::as_micros));
            // Lets an interrupt end the run.
            tokio::task::yield_now().await;
        }
        report.line("A queue", line);
        queue.store.close()?;
    }
    Ok(())
}
