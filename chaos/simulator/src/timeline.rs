//! What happened when, for people: the faults and the nodes' logs, in the order of true time.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::path::Path;
use std::time::Duration;

use tiergrid_chaos::history::Operation;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::os::clock;
use crate::os::machine::{self, Machine};

/// The harness's lines have this in place of a node's name.
pub const HARNESS: &str = "--";

#[derive(Default)]
struct Timeline {
    /// With the node that logged each, if one did.
    lines: Vec<(Option<Machine>, String)>,
    /// The run's directory, which is left out so that the lines are the same in every run.
    dir: String,
    /// The time from which the clients' calls count theirs.
    traffic_began: Duration,
}

thread_local!(static TIMELINE: RefCell<Timeline> = RefCell::default());

fn add(machine: Option<Machine>, text: &str) {
    add_at(clock::now(), machine, text);
}

fn add_at(time: Duration, machine: Option<Machine>, text: &str) {
    let time = time.as_secs_f64();
    let who = machine.map_or(HARNESS.to_owned(), |machine| machine.to_string());
    TIMELINE.with_borrow_mut(|timeline| {
        timeline.lines.push((machine, format!("{time:9.4} {who} {}", text.replace(&timeline.dir, ""))));
    });
}

/// Adds a line of the harness.
pub fn note(text: impl fmt::Display) {
    add(None, &text.to_string());
}

pub fn begin_traffic() {
    TIMELINE.with_borrow_mut(|timeline| timeline.traffic_began = clock::now());
}

/// Puts each call among the other lines, at the time of its reply.
pub fn add_calls(calls: &[Operation]) {
    let began = TIMELINE.with_borrow(|timeline| timeline.traffic_began);
    for Operation { node, start, end, action, outcome, .. } in calls {
        add_at(
            began + *end,
            Some(Machine(*node)),
            &format!("CALL {action:?}: {outcome:?} in {:.1?}", *end - *start),
        );
    }
    // The times have a fixed width.
    TIMELINE.with_borrow_mut(|timeline| timeline.lines.sort_by(|(_, a), (_, b)| a[..9].cmp(&b[..9])));
}

pub fn lines() -> Vec<String> {
    TIMELINE.with_borrow(|timeline| timeline.lines.iter().map(|(_, line)| line.clone()).collect())
}

/// A node's lines from `offset` on, which then moves past them. As in a real log, their second word is the level.
pub fn log_from(machine: Machine, offset: &mut u64) -> Vec<String> {
    TIMELINE.with_borrow(|timeline| {
        let unread = &timeline.lines[std::mem::replace(offset, timeline.lines.len() as u64) as usize..];
        let own = unread.iter().filter(|(by, _)| *by == Some(machine));
        own.map(|(_, line)| line.replacen(&format!(" {machine}"), "", 1)).collect()
    })
}

/// Collects the nodes' logs from now on. With `verbose`, their debug lines and openraft's log are included.
pub fn collect_logs(dir: &Path, verbose: bool) {
    TIMELINE.with_borrow_mut(|timeline| timeline.dir = dir.display().to_string());
    tracing::subscriber::set_global_default(Collector { verbose }).expect("a program has one simulation");
}

/// The usual subscribers read clocks and make hash maps, so that a run would depend on what is logged.
struct Collector {
    verbose: bool,
}

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        let most = match (metadata.target().starts_with("tiergrid"), self.verbose) {
            (true, true) => LevelFilter::DEBUG,
            (true, false) | (false, true) => LevelFilter::INFO,
            (false, false) => LevelFilter::OFF,
        };
        metadata.is_event() && *metadata.level() <= most
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(if self.verbose { Level::DEBUG } else { Level::INFO }.into())
    }

    fn event(&self, event: &Event<'_>) {
        let Some(process) = machine::current().filter(|process| crate::os::process::is_alive(*process))
        else {
            return;
        };
        let mut line = event.metadata().level().to_string();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(line, " {value:?}"),
                name => write!(line, " {name}={value:?}"),
            };
        });
        add(Some(process.machine), &line);
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
