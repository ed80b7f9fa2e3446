//! No outage is silent. Within `NOTICE_MAX` the cluster calls itself unavailable and logs a warning, and from then on
//! no node says otherwise until writes resume.
//!
//! Only a node that runs for half of that time without a break, and whose build has the health route, can report an
//! outage. An outage with no such node is counted as *unobserved*, and never as reported.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tiergrid_api::{Health, PartitionId};

use crate::history::{Action, FaultRecord, HEALTH_TIMEOUT, Operation, Outcome};

const NOTICE_MAX: Duration = Duration::from_secs(10);
/// A partition may have been able to take a write for this long before a probe shows it.
const PROBE_LAG: Duration = Duration::from_secs(2);

/// A time of at least [`NOTICE_MAX`] in which a partition was sent writes through every node, and acknowledged none.
struct Outage {
    partition: PartitionId,
    from: Duration,
    to: Duration,
}

/// Counts the outages of one or more runs. Those that overlap count as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutageSummary {
    pub reported: usize,
    pub silent: usize,
    pub unobserved: usize,
    /// The longest that an outage took to be in both the health and a log.
    pub slowest: Duration,
}

/// Sorted by their start.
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
    /// How long it took to be reported, or `None` if it was unobserved. Fails if it was silent.
    fn time_to_report(&self, history: &[Operation]) -> Result<Option<Duration>> {
        let Self { partition, from, to } = *self;
        let what = format!("partition {partition} took no write from {from:.1?} to {to:.1?}");
        let deadline = from + NOTICE_MAX;
        let health_polls = || {
            history.iter().filter(|operation| operation.start >= from).filter_map(|operation| match operation
                .action
            {
                Action::AskHealth { health } => Some((operation, health)),
                _ => None,
            })
        };
        for (operation, health) in health_polls()
            .filter(|(operation, _)| operation.start >= deadline && operation.end + PROBE_LAG <= to)
        {
            if let Some(health) = health.filter(|health| *health != Health::Unavailable) {
                bail!(
                    "{what}, and at {:.1?} n{} called the cluster {health:?}",
                    operation.end,
                    operation.node + 1
                );
            }
        }

        let mut running_since = BTreeMap::new();
        let is_observed = health_polls().filter(|(poll, _)| poll.start < deadline).any(|(poll, health)| {
            // A node that lets the request time out is running too.
            if health.is_none() && poll.end - poll.start < HEALTH_TIMEOUT {
                running_since.remove(&poll.node);
                return false;
            }
            poll.start >= *running_since.entry(poll.node).or_insert(poll.start) + NOTICE_MAX / 2
        });
        if !is_observed {
            return Ok(None);
        }
        let (reported, _) = health_polls()
            .find(|(operation, health)| *health == Some(Health::Unavailable) && operation.start < deadline)
            .with_context(|| {
                format!("{what}, and for {NOTICE_MAX:?} no node called the cluster unavailable")
            })?;
        // The warning may be quicker than the first probe that fails.
        let in_time = from.saturating_sub(PROBE_LAG)..deadline;
        let logged = (history.iter())
            .find(|operation| {
                matches!(operation.action, Action::ReadWarning { .. }) && in_time.contains(&operation.end)
            })
            .with_context(|| format!("{what}, and for {NOTICE_MAX:?} no node logged a warning"))?;
        Ok(Some(reported.end.max(logged.end) - from))
    }
}

impl OutageSummary {
    pub fn including(mut self, history: &[Operation]) -> Self {
        let outages = outages(history);
        for overlapping in outages.chunk_by(|earlier, later| later.from < earlier.to) {
            let delays: Result<Vec<_>> =
                overlapping.iter().map(|outage| outage.time_to_report(history)).collect();
            match delays.map(|delays| delays.into_iter().flatten().max()) {
                Ok(Some(delay)) => {
                    self.reported += 1;
                    self.slowest = self.slowest.max(delay);
                }
                Ok(None) => self.unobserved += 1,
                Err(_) => self.silent += 1,
            }
        }
        self
    }
}

impl std::fmt::Display for OutageSummary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { reported, silent, unobserved, slowest } = *self;
        write!(f, "Outages of {NOTICE_MAX:?} or more: {}.", reported + silent + unobserved)?;
        if reported > 0 {
            write!(f, " Reported: {reported}, within {slowest:.1?}.")?;
        }
        if silent > 0 {
            write!(f, " Silent: {silent}.")?;
        }
        if unobserved > 0 {
            write!(f, " With no node running that can be asked: {unobserved}.")?;
        }
        Ok(())
    }
}

pub fn check(history: &[Operation], faults: &[FaultRecord]) -> Result<String> {
    let outages = outages(history);
    for outage in &outages {
        outage.time_to_report(history)?;
    }
    for FaultRecord { fault, start, healed, .. } in faults.iter().filter(|it| it.fault.is_long_outage()) {
        ensure!(
            outages.iter().any(|outage| outage.from < *healed && outage.to > *start),
            "the {fault:?} at {start:.1?} did not stop writes for {NOTICE_MAX:?}, which shows nothing"
        );
    }
    Ok(OutageSummary::default().including(history).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::checks::tests::{assert_violation, fault_record};
    use crate::history::{Fault, Workload};

    /// A character is a second. Writes: `+` done, `-` failed. Answers: `h`ealthy, `m`oving, `d`egraded,
    /// `u`navailable, `?` kept waiting, `x` no connection. Log: `!` a warning. Anything else: no call.
    fn history(writes: &str, answers: &str, log: &str) -> Vec<Operation> {
        let ask = |health| Action::AskHealth { health };
        let operation = |(second, sign)| {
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
            let end = if sign == '?' { start + HEALTH_TIMEOUT } else { start };
            Some(Operation { workload: Workload::Health, node: 0, start, end, action, outcome })
        };
        let signs = [writes, answers, log].into_iter().flat_map(|row| (0..).zip(row.chars()));
        let mut history: Vec<_> = signs.filter_map(operation).collect();
        history.sort_by_key(|operation| operation.end);
        history
    }

    const LONG: &str = "++++----------------+";

    #[test]
    fn an_outage_must_be_in_the_health_in_time_and_stay_there() {
        let answering = |answers| check(&history(LONG, answers, "......!"), &[]);
        assert!(answering("hhhhhhhdduuuuuuuuuuhh").unwrap().contains("Reported: 1, within 5.0s"));
        assert_violation(answering("hhhhhhhhhhhhhhhhhhhhh"), "called the cluster Healthy");
        assert_violation(answering("hhhhhuuuuuuuuuuumuuuu"), "called the cluster Moving");
        assert_violation(answering("hhhhhdddddddddddddddd"), "called the cluster Degraded");
        assert_violation(answering("hhhhhhhhhhhhhhuuuuuuu"), "no node called");
        assert_violation(answering("hhhh?...?...?...?...h"), "no node called");
        assert_violation(
            check(&history("++++----------+", "hhhhhhhhhhhhhhh", "......!"), &[]),
            "no node called",
        );
        assert_violation(check(&history("++++-------------", "hhhhhhhhhhhhhhhhh", ""), &[]), "Healthy");
    }

    #[test]
    fn an_outage_must_be_in_a_log_in_time() {
        let logging = |log| history(LONG, "hhhhhuuuuuuuuuuuuuuuh", log);
        check(&logging(".............!"), &[]).unwrap();
        for log in ["", "!", "...............!"] {
            assert_violation(check(&logging(log), &[]), "no node logged");
            assert_eq!(
                OutageSummary::default().including(&logging(log)),
                OutageSummary { silent: 1, ..OutageSummary::default() }
            );
        }
    }

    #[test]
    fn a_short_outage_or_a_time_without_writes_needs_no_report() {
        for writes in ["+---------+---------+", "+.................--+"] {
            let history = history(writes, "hhhhhhhhhhhhhhhhhhhhh", "");
            assert_eq!(check(&history, &[]).unwrap(), "Outages of 10s or more: 0.");
            assert_violation(check(&history, &[fault_record(Fault::LostMajority, 1, 19)]), "shows nothing");
        }
    }

    #[test]
    fn an_outage_that_only_old_builds_or_no_nodes_saw_is_unobserved() {
        for answers in ["", "hhhhxxxxxxxxxxxxuuuuh", "hhhhhuuxxxxxuuuuuuuuh"] {
            let history = history(LONG, answers, "");
            check(&history, &[fault_record(Fault::LostMajority, 4, 19)]).unwrap();
            assert_eq!(
                OutageSummary::default().including(&history),
                OutageSummary { unobserved: 1, ..OutageSummary::default() }
            );
        }
        assert_violation(check(&history(LONG, "................h", ""), &[]), "Healthy");
    }
}
