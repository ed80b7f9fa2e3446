//! An operator's requests, made in the middle of faults and of each other. The cluster may refuse any of them.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};
use tiergrid_chaos::history::Outcome;
use tiergrid_chaos::http::{Request, SPACE};
use tiergrid_chaos::traffic::declare_index;
use tokio::time::sleep;

use super::{Nemesis, Strike, aim};
use crate::os::conditions::{self, Condition};
use crate::os::machine::Machine;
use crate::os::{process, random};
use crate::plan::Fault;
use crate::{outcome, timeline};

const ATTEMPTS: usize = 3;
const RETRY_DELAY: Duration = Duration::from_millis(300);
const SECOND_SPACE: &str = "/v1/spaces/second";

fn drain_path(node: impl std::fmt::Display) -> String {
    format!("/v1/cluster/nodes/{node}/drain")
}

impl Nemesis<'_> {
    /// Asks one node after another, a few times.
    pub(super) async fn request(&self, request: Request) {
        let request = request.with_idempotency_key().timeout(Duration::from_secs(2));
        for _ in 0..ATTEMPTS {
            let members = self.fleet.members();
            let response = self.cluster.send(members[random::up_to(members.len() - 1)].0, &request).await;
            let answer = if response.is_done() {
                "done"
            } else {
                response.body["detail"].as_str().unwrap_or("no reply")
            };
            timeline::note(format_args!("{request}: {answer}"));
            if matches!(&response.outcome, Outcome::Wrong(_)) && response.body["status"].as_u64() >= Some(500)
            {
                outcome::fail("replies keep the contract", format!("{request} gave {}", response.body));
            }
            if response.outcome.is_final() {
                return;
            }
            sleep(RETRY_DELAY).await;
        }
    }
}

/// Lets the drained nodes have replicas again, so that the next round finds room for its tasks.
pub(super) async fn end_drains(nemesis: &Nemesis<'_>) {
    let metadata = nemesis.fleet.metadata();
    for name in metadata.draining.iter().filter_map(|node| metadata.name_of(*node)) {
        nemesis.request(Request::delete(drain_path(name))).await;
    }
}

impl Strike<'_> {
    pub(super) async fn run_task(&mut self) {
        let nemesis = self.nemesis;
        let (first, undo) = match self.step.fault {
            Fault::Join => return self.join(),
            Fault::Drain => {
                let path = drain_path(self.target);
                (
                    Request::post(&path, Value::Null),
                    self.random.random_bool(0.5).then(|| Request::delete(path)),
                )
            }
            Fault::Relocate => {
                let Some((words, request)) = self.relocation() else { return };
                self.begin(words);
                return nemesis.request(request).await;
            }
            Fault::ChangeBackups => {
                let backups = self.fleet.plan.allowed_backups().choose(&mut self.random);
                (Request::put(SPACE, json!({"backups": backups})), None)
            }
            Fault::RebuildIndex => (declare_index(false), Some(declare_index(true))),
            _ => (Request::put(SECOND_SPACE, json!({"partitions": 2})), Some(Request::delete(SECOND_SPACE))),
        };
        self.begin(first.body().unwrap_or_default());
        nemesis.request(first).await;
        if let Some(undo) = undo {
            sleep(self.step.duration).await;
            nemesis.request(undo).await;
        }
    }

    fn join(&mut self) {
        if let Some(spare) = self.fleet.hosts.iter().find(|host| !host.is_wanted()) {
            self.target = spare.machine;
            self.begin("");
            self.fleet.add(spare.machine);
        }
    }

    /// A move of one of the target's replicas to a node that is free for it, in words and as a request.
    pub(super) fn relocation(&mut self) -> Option<(String, Request)> {
        let from = self.target;
        aim::partitions(self.fleet, self.step).into_iter().find_map(|(id, partition)| {
            let holders: Vec<Machine> =
                partition.replicas.iter().filter_map(|it| aim::machine_of(self.fleet, it)).collect();
            let free = Vec::from_iter(self.others().into_iter().filter(|machine| !holders.contains(machine)));
            let to = free.choose(&mut self.random).filter(|_| holders.contains(&from))?;
            let body = json!({"from": from.to_string(), "to": to.to_string()});
            Some((
                format!("partition {id} to {to}"),
                Request::post(format!("{SPACE}/partitions/{id}/relocate"), body),
            ))
        })
    }

    pub(super) async fn forget(&self) {
        let _down = conditions::impose([Condition::KeptDown(self.target)]);
        self.begin("");
        process::kill(self.target);
        self.nemesis.request(Request::delete(format!("/v1/cluster/nodes/{}", self.target))).await;
        self.last().await;
    }
}
