//! Helpers that wait on a node's health findings, cluster events and log.

use tiergrid_api::{Cause, ClusterEvent, ClusterEventKind, ClusterEvents, Finding, Health, HealthView};

use super::{Http, Node, eventually};

impl Http {
    pub async fn health(&self) -> HealthView {
        self.get("/v1/cluster/health").await.expect(200).parse()
    }

    pub async fn wait_healthy(&self) {
        eventually("the cluster is healthy", async || {
            let view = self.health().await;
            if view.health == Health::Healthy { Ok(()) } else { Err(view) }
        })
        .await;
    }

    /// Waits until the cluster has this health, with a finding of this cause that accounts for it.
    pub async fn wait_for_finding(&self, health: Health, cause: Cause) -> Finding {
        eventually(&format!("the cluster is {health:?} by {cause:?}"), async || {
            let view = self.health().await;
            let accounts = |it: &&Finding| it.cause == cause && Health::from(it.severity) == health;
            view.findings.iter().find(accounts).filter(|_| view.health == health).cloned().ok_or(view)
        })
        .await
    }

    pub async fn cluster_events(&self) -> Vec<ClusterEvent> {
        self.get("/v1/cluster/events").await.expect(200).parse::<ClusterEvents>().events
    }

    /// Waits for an event of this kind whose detail has these words.
    pub async fn wait_for_event(&self, kind: ClusterEventKind, words: &str) -> ClusterEvent {
        eventually(&format!("there is an event {kind:?} with {words:?}"), async || {
            let events = self.cluster_events().await;
            events
                .iter()
                .find(|event| event.kind == kind && event.detail.contains(words))
                .cloned()
                .ok_or(events)
        })
        .await
    }
}

impl Node {
    /// Waits for a line of its log that has all these words.
    pub async fn wait_for_line(&self, words: &[&str]) {
        let is_it = |line: &str| words.iter().all(|word| line.contains(word));
        super::wait_until(&format!("{} has logged {words:?}", self.name), async || {
            self.log().lines().any(is_it)
        })
        .await;
    }
}
