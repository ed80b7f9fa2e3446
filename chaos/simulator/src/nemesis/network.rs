//! Faults of the links between machines.

use std::time::Duration;

use rand::RngExt;

use super::Strike;
use crate::os::conditions::Condition;
use crate::os::machine::Machine;
use crate::plan::Fault;

const DELAY_MAX: Duration = Duration::from_secs(3);

/// Every way from one of `these` to one of `those`.
fn ways(these: &[Machine], those: &[Machine]) -> Vec<(Machine, Machine)> {
    let all = these.iter().flat_map(|from| those.iter().map(|to| (*from, *to)));
    all.filter(|(from, to)| from != to).collect()
}

fn cut(ways: Vec<(Machine, Machine)>) -> Vec<Condition> {
    ways.into_iter().map(|(from, to)| Condition::Cut { from, to }).collect()
}

pub(super) fn cut_apart(these: &[Machine], those: &[Machine]) -> Vec<Condition> {
    cut([ways(these, those), ways(those, these)].concat())
}

/// The links that conditions concern, in few words.
pub(super) fn describe(conditions: &[Condition]) -> String {
    let words = conditions.iter().filter_map(|condition| match condition {
        Condition::Cut { from, to } => Some(format!("{from}-x-{to}")),
        Condition::Firewall { caller, callee } => Some(format!("{caller}-x-{callee}")),
        Condition::Delay { from, to, by } => Some(format!("{from}-{by:.2?}-{to}")),
        _ => None,
    });
    Vec::from_iter(words).join(" ")
}

impl Strike<'_> {
    pub(super) async fn break_network(&mut self) {
        let machine = self.target;
        let target = &[machine][..];
        let others = &self.others()[..];
        let all = [target, others].concat();
        let random = &mut self.random;
        let (near, far): (Vec<_>, Vec<_>) = others.iter().partition(|_| random.random_bool(0.5));
        let one_way = if random.random_bool(0.5) { ways(target, others) } else { ways(others, target) };
        let mut some_ways = ways(&all, &all);
        some_ways.retain(|_| random.random_bool(0.4));
        let conditions = match self.step.fault {
            _ if others.is_empty() => Vec::new(),
            Fault::Split => cut_apart(&[target, &near].concat(), &far),
            Fault::Bridge => cut_apart(&near, &far),
            Fault::OneWay => cut(one_way),
            Fault::Firewall => {
                one_way.into_iter().map(|(caller, callee)| Condition::Firewall { caller, callee }).collect()
            }
            Fault::Reject => [cut_apart(target, others), vec![Condition::Rejects(machine)]].concat(),
            Fault::CutLinks => cut(some_ways),
            Fault::SlowLinks => {
                let delay = |(from, to)| Condition::Delay {
                    from,
                    to,
                    by: DELAY_MAX.mul_f64(random.random::<f64>().powi(3)),
                };
                some_ways.into_iter().map(delay).collect()
            }
            Fault::LateReplies => return self.delay_replies().await,
            Fault::FrozenConnections => vec![Condition::Frozen { machine, pick: random.random() }],
            Fault::BrokenConnections => {
                vec![Condition::Resets { machine, chance: random.random_range(0.02..0.3) }]
            }
            _ => cut_apart(target, others),
        };
        self.hold(conditions).await;
    }

    /// What the target has already sent arrives. Nothing after it does, and the replies take a second or two.
    async fn delay_replies(&mut self) {
        let by = Duration::from_millis(self.random.random_range(600..2000));
        let target = self.target;
        let links = |other| {
            [
                Condition::Delay { from: other, to: target, by },
                Condition::Delay { from: target, to: other, by: self.step.duration },
            ]
        };
        self.hold(self.others().into_iter().flat_map(links)).await;
    }
}
