//! No outage is silent. Within [`NOTICE_MAX`] the cluster calls itself unavailable and logs a warning, and from then on
//! no node says otherwise until writes resume.
//!
//! That takes a *witness*: a node that runs meanwhile, and whose build can be asked. An outage without one is counted
//! apart, and never as reported.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tiergrid_api::{Health, PartitionId};

use crate::faults::Episode;
use crate::history::{Action, Operation, Outcome};
use crate::traffic::health::ANSWER_TIMEOUT;

const NOTICE_MAX: Duration = Duration::from_secs(10);
/// A partition may have been able to take a write for this long before a probe shows it.
const PROBE_LAG: Duration = Duration::from_secs(2);

/// A time of at least [`NOTICE_MAX`] in which a partition was sent writes through every node, and acknowledged none.
struct Outage {
    partition: PartitionId,
    from: Duration,
    to: Duration,
}

/// What the outages of some runs come to. Those that overlap count as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub reported: usize,
    pub silent: usize,
    pub unwitnessed: usize,
    /// The longest that an outage took to be in both the health and a log.
    pub slowest: Duration,
}

/// In the order of their beginnings.
fn outages(history: &[Operation]) -> Vec<Outage> {
    let mut outages = Vec::new();
    let mut acknowledged = BTreeMap::new();
    let mut failing = BTreeMap::new();
    for Operation { action, outcome, start, end, .. } in history {
        let Action::Probe { partition } = *action else { continue };
        if *outcome == Outcome::Done {
            acknowledged.insert(partition, *end);
            outages.extend(failing.remove(&partition).map(|from| Outage { partition, from, to: *end }));
        } else if acknowledged.get(&partition).is_none_or(|last| start >= last) {
            failing.entry(partition).and_modify(|from| *from = *start.min(from)).or_insert(*start);
        }
    }
    let to = history.last().map(|operation| operation.end).unwrap_or_default();
    outages.extend(failing.into_iter().map(|(partition, from)| Outage { partition, from, to }));
    outages.retain(|outage| outage.to >= outage.from + NOTICE_MAX);
    outages.sort_by_key(|outage| outage.from);
    outages
}

impl Outage {
    /// How long it took to be reported, or nothing if it had no witness.
    fn judge(&self, history: &[Operation]) -> Result<Option<Duration>> {
        let Self { partition, from, to } = *self;
        let what = format!("partition {partition} took no write from {from:.1?} to {to:.1?}");
        let half_time = from + NOTICE_MAX / 2;
        let deadline = from + NOTICE_MAX;
        let questions = || {
            history.iter().filter(|call| call.start >= from).filter_map(|call| match call.action {
                Action::AskHealth { health } => Some((call, health)),
                _ => None,
            })
        };
        for (call, health) in
            questions().filter(|(call, _)| call.start >= deadline && call.end + PROBE_LAG <= to)
        {
            if let Some(health) = health.filter(|health| *health != Health::Unavailable) {
                bail!("{what}, and at {:.1?} n{} called the cluster {health:?}", call.end, call.node + 1);
            }
        }

        // A node that keeps the question waiting runs too, and has no excuse.
        let heard = || {
            let calls =
                questions().filter(|(call, it)| it.is_some() || call.end - call.start >= ANSWER_TIMEOUT);
            calls.map(|(call, _)| call).filter(|call| call.start < deadline)
        };
        let is_heard_late = |node| heard().any(|call| call.node == node && call.start >= half_time);
        if !heard().any(|call| call.start < half_time && is_heard_late(call.node)) {
            return Ok(None);
        }
        let (said, _) = questions()
            .find(|(call, health)| *health == Some(Health::Unavailable) && call.start < deadline)
            .with_context(|| {
                format!("{what}, and for {NOTICE_MAX:?} no node called the cluster unavailable")
            })?;
        // The warning may be quicker than the first probe that fails.
        let in_time = from.saturating_sub(PROBE_LAG)..deadline;
        let logged = (history.iter())
            .find(|call| matches!(call.action, Action::ReadWarning { .. }) && in_time.contains(&call.end))
            .with_context(|| format!("{what}, and for {NOTICE_MAX:?} no node logged a warning"))?;
        Ok(Some(said.end.max(logged.end) - from))
    }
}

impl Tally {
    pub fn add(mut self, history: &[Operation]) -> Self {
        let outages = outages(history);
        for together in outages.chunk_by(|earlier, later| later.from < earlier.to) {
            let judged: Result<Vec<_>> = together.iter().map(|outage| outage.judge(history)).collect();
            match judged.map(|delays| delays.into_iter().flatten().max()) {
                Ok(Some(delay)) => {
                    (self.reported, self.slowest) = (self.reported + 1, self.slowest.max(delay))
                }
                Ok(None) => self.unwitnessed += 1,
                Err(_) => self.silent += 1,
            }
        }
        self
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { reported, silent, unwitnessed, slowest } = *self;
        write!(f, "Outages of {NOTICE_MAX:?} or more: {}.", reported + silent + unwitnessed)?;
        if reported > 0 {
            write!(f, " Reported: {reported}, within {slowest:.1?}.")?;
        }
        if silent > 0 {
            write!(f, " Silent: {silent}.")?;
        }
        if unwitnessed > 0 {
            write!(f, " With no node running that can be asked: {unwitnessed}.")?;
        }
        Ok(())
    }
}

pub fn check(history: &[Operation], episodes: &[Episode]) -> Result<String> {
    let outages = outages(history);
    for outage in &outages {
        outage.judge(history)?;
    }
    for Episode { fault, start, healed, .. } in episodes.iter().filter(|it| it.fault.is_long_outage()) {
        ensure!(
            outages.iter().any(|outage| outage.from < *healed && outage.to > *start),
            "the {fault:?} at {start:.1?} did not stop writes for {NOTICE_MAX:?}, which shows nothing"
        );
    }
    Ok(Tally::default().add(history).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checks::tests::{assert_broken, episode};
    use crate::faults::Fault;
    use crate::traffic::Workload;

    /// A character is a second. Writes: `+` done, `-` failed. Answers: `h`ealthy, `m`oving, `d`egraded,
    /// `u`navailable, `?` kept waiting, `x` no connection. Log: `!` a warning. Anything else: no call.
    fn history(writes: &str, answers: &str, log: &str) -> Vec<Operation> {
        let ask = |health| Action::AskHealth { health };
        let call = |(second, sign)| {
            let (action, outcome) = match sign {
                '+' => (Action::Probe { partition: PartitionId(0) }, Outcome::Done),
                '-' => (Action::Probe { partition: PartitionId(0) }, Outcome::Unknown),
                'h' => (ask(Some(Health::Healthy)), Outcome::Done),
                'm' => (ask(Some(Health::Moving)), Outcome::Done),
                'd' => (ask(Some(Health::Degraded)), Outcome::Done),
                'u' => (ask(Some(Health::Unavailable)), Outcome::Done),
                '?' | 'x' => (ask(None), Outcome::Unknown),
                '!' => (Action::ReadWarning { line: String::new() }, Outcome::Done),
                _ => return None,
            };
            let start = Duration::from_secs(second);
            let end = if sign == '?' { start + ANSWER_TIMEOUT } else { start };
            Some(Operation { workload: Workload::Health, node: 0, start, end, action, outcome })
        };
        let signs = [writes, answers, log].into_iter().flat_map(|row| (0..).zip(row.chars()));
        let mut history: Vec<_> = signs.filter_map(call).collect();
        history.sort_by_key(|operation| operation.end);
        history
    }

    const LONG: &str = "++++----------------+";

    #[test]
    fn an_outage_must_be_in_the_health_in_time_and_stay_there() {
        let answering = |answers| check(&history(LONG, answers, "......!"), &[]);
        assert!(answering("hhhhhhhdduuuuuuuuuuhh").unwrap().contains("Reported: 1, within 5.0s"));
        assert_broken(answering("hhhhhhhhhhhhhhhhhhhhh"), "called the cluster Healthy");
        assert_broken(answering("hhhhhuuuuuuuuuuumuuuu"), "called the cluster Moving");
        assert_broken(answering("hhhhhdddddddddddddddd"), "called the cluster Degraded");
        assert_broken(answering("hhhhhhhhhhhhhhuuuuuuu"), "no node called");
        assert_broken(answering("hhhh?...?...?...?...h"), "no node called");
        assert_broken(
            check(&history("++++----------+", "hhhhhhhhhhhhhhh", "......!"), &[]),
            "no node called",
        );
        assert_broken(check(&history("++++-------------", "hhhhhhhhhhhhhhhhh", ""), &[]), "Healthy");
    }

    #[test]
    fn an_outage_must_be_in_a_log_in_time() {
        let logging = |log| history(LONG, "hhhhhuuuuuuuuuuuuuuuh", log);
        check(&logging(".............!"), &[]).unwrap();
        for log in ["", "!", "...............!"] {
            assert_broken(check(&logging(log), &[]), "no node logged");
            assert_eq!(Tally::default().add(&logging(log)), Tally { silent: 1, ..Tally::default() });
        }
    }

    #[test]
    fn a_short_outage_or_a_time_without_writes_needs_no_report() {
        for writes in ["+---------+---------+", "+.................--+"] {
            let history = history(writes, "hhhhhhhhhhhhhhhhhhhhh", "");
            assert_eq!(check(&history, &[]).unwrap(), "Outages of 10s or more: 0.");
            assert_broken(check(&history, &[episode(Fault::LostMajority, 1, 19)]), "shows nothing");
        }
    }

    #[test]
    fn an_outage_that_only_old_builds_or_no_nodes_saw_is_counted_apart() {
        for answers in ["", "hhhhxxxxxxxxxxxxuuuuh"] {
            let history = history(LONG, answers, "");
            check(&history, &[episode(Fault::LostMajority, 4, 19)]).unwrap();
            assert_eq!(Tally::default().add(&history), Tally { unwitnessed: 1, ..Tally::default() });
        }
        assert_broken(check(&history(LONG, "................h", ""), &[]), "Healthy");
    }
}
