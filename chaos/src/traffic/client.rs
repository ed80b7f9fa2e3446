//! One client of a workload. It makes one call at a time, to nodes picked at random.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tiergrid_api::limits::PAGE_ENTRIES_MAX;

use super::Traffic;
use crate::history::{Action, Operation, Outcome, Workload};
use crate::http::{Request, Response, type_path};
use crate::wait::RECOVERY_TIMEOUT;

const RETRY_DELAY: Duration = Duration::from_millis(100);

pub struct Client<'a> {
    traffic: &'a Traffic<'a>,
    workload: Workload,
    pub number: u64,
    /// Decides what the client does, and follows from the run's seed.
    pub random: StdRng,
    calls: u64,
}

/// A call that has returned and is yet to be recorded.
pub struct Completion {
    pub response: Response,
    node: usize,
    start: Duration,
}

impl<'a> Client<'a> {
    pub fn new(traffic: &'a Traffic<'a>, workload: Workload, number: u64) -> Self {
        let random = StdRng::seed_from_u64(traffic.seed ^ (workload as u64) << 56 ^ number << 48);
        Self { traffic, workload, number, random, calls: 0 }
    }

    /// Sleeps for `millis` on average at full load. Returns false once the traffic is stopping.
    pub async fn pace(&mut self, millis: u64) -> bool {
        self.pace_at_any_load(millis * self.traffic.load.slowdown).await
    }

    /// The same, for a client whose check counts on its rate.
    pub async fn pace_at_any_load(&mut self, millis: u64) -> bool {
        tokio::time::sleep(Duration::from_millis(self.random.random_range(millis / 2..=millis * 3 / 2)))
            .await;
        !self.traffic.is_stopping.get()
    }

    /// A number that no other call of this workload gets.
    pub fn unique_id(&mut self) -> u64 {
        self.calls += 1;
        self.calls * 100 + self.number
    }

    pub fn any_node(&self) -> usize {
        let nodes = &self.traffic.cluster.nodes;
        (0..nodes.len())
            .filter(|node| self.traffic.may_be_written(*node))
            .choose(&mut rand::rng())
            .unwrap_or(0)
    }

    pub async fn send_to(&self, node: usize, request: &Request) -> Completion {
        let start = self.traffic.recorder.now();
        Completion { response: self.traffic.cluster.send(node, request).await, node, start }
    }

    /// Sends the call once.
    pub async fn send(&self, request: Request) -> Completion {
        self.send_to(self.any_node(), &request).await
    }

    /// Repeats a read or a keyed write until its outcome is known, for as long as a recovery may take.
    pub async fn send_with_retries(&self, request: &Request) -> Completion {
        let start = self.traffic.recorder.now();
        loop {
            let mut completion = Completion { start, ..self.send_to(self.any_node(), request).await };
            if completion.response.outcome.is_final() {
                return completion;
            }
            if self.traffic.recorder.now() - start > RECOVERY_TIMEOUT {
                completion.response.outcome = Outcome::Unknown;
                return completion;
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    /// Reads every page of a query. The response's body is the last page, with the entries of all.
    pub async fn read_all(&self, type_name: &str, mut query: Value) -> Completion {
        let start = self.traffic.recorder.now();
        let mut entries = Vec::new();
        query["limit"] = json!(PAGE_ENTRIES_MAX);
        loop {
            let request =
                Request::post(type_path(type_name, "/read"), query.clone()).timeout(Duration::from_secs(10));
            let mut completion = Completion { start, ..self.send_with_retries(&request).await };
            if !completion.response.is_done() {
                return completion;
            }
            entries.extend(completion.entries().cloned());
            query["cursor"] = completion.response.body["cursor"].take();
            if query["cursor"].is_null() {
                completion.response.body["entries"] = entries.into();
                return completion;
            }
        }
    }

    pub fn record(&self, completion: &Completion, action: Action) {
        self.push(completion.node, completion.start, action, completion.response.outcome.clone());
    }

    /// Records something that was observed just now, such as an event or a line of a log.
    pub fn record_event(&self, node: usize, action: Action, outcome: Outcome) {
        self.push(node, self.traffic.recorder.now(), action, outcome);
    }

    fn push(&self, node: usize, start: Duration, action: Action, outcome: Outcome) {
        let workload = self.workload;
        let end = self.traffic.recorder.now();
        self.traffic.recorder.record_operation(Operation { workload, node, start, end, action, outcome });
    }
}

impl Completion {
    /// The envelopes in the reply.
    pub fn entries(&self) -> impl Iterator<Item = &Value> {
        self.response.body["entries"].as_array().into_iter().flatten().filter(|entry| !entry.is_null())
    }
}
