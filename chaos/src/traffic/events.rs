//! A writer of new entries, and a subscriber that resumes their event stream on one node after another.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::TryStreamExt;
use serde_json::{Value, json};
use tiergrid_api::{PartitionCount, Version};
use tokio::time::{sleep, timeout};

use super::{Client, Traffic};
use crate::history::{Action, Outcome};
use crate::http::{Request, TransportError, entry_path, type_path};
use crate::wait::wait_for;

/// The subscriber turns to another node after this long, whether or not its stream is alive.
const RECONNECT_INTERVAL: Duration = Duration::from_secs(3);
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(30);

struct Subscriber<'a> {
    traffic: &'a Traffic<'a>,
    client: Client<'a>,
    partitions: PartitionCount,
    position: Option<String>,
    /// The items published since the stream was opened that it has not shown yet.
    awaited: &'a RefCell<BTreeSet<u64>>,
}

pub async fn run<'a>(traffic: &Traffic<'_>, client: impl Fn(u64) -> Client<'a>) {
    let partitions = traffic.partitions;
    let awaited = RefCell::new(BTreeSet::new());
    let publish = async {
        let mut client = client(0);
        while client.pace(100).await {
            let item = client.unique_id();
            awaited.borrow_mut().insert(item);
            let completion =
                client.send(Request::put(entry_path("event", item), json!({"item": item}))).await;
            let partition = partitions.partition_of_text(&item.to_string());
            client.record(
                &completion,
                Action::Publish { item, partition, version: completion.response.version },
            );
            if !completion.response.is_done() {
                awaited.borrow_mut().remove(&item);
            }
        }
        // A timeout is no error here: the check reports the missing events.
        let _ = wait_for("the last events", CATCH_UP_TIMEOUT, async || {
            Ok(awaited.borrow().is_empty().then_some(()))
        })
        .await;
    };
    let mut subscriber =
        Subscriber { traffic, client: client(1), partitions, position: None, awaited: &awaited };
    let subscribe = async {
        loop {
            // However a stream ends, the next one resumes it.
            let _ = timeout(RECONNECT_INTERVAL, subscriber.listen()).await;
            sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        () = publish => {}
        () = subscribe => {}
    }
}

impl Subscriber<'_> {
    async fn listen(&mut self) -> Result<(), TransportError> {
        let node = self.client.any_node();
        let mut request = Request::get(type_path("event", "/events"));
        if let Some(position) = &self.position {
            request = request.header("last-event-id", position);
        }
        let mut response = self.traffic.cluster.stream(node, &request).await?;
        match response.status {
            200 => {}
            410 => self.position = None,
            429 | 503 => {}
            status => self.client.record_event(
                node,
                Action::Subscribe,
                Outcome::Wrong(format!("{request} gave {status}")),
            ),
        }
        let mut unread = String::new();
        while let Some(chunk) = response.body.try_next().await?.filter(|_| response.status == 200) {
            unread += &String::from_utf8_lossy(&chunk);
            while let Some(end) = unread.find("\n\n") {
                self.handle(node, unread.drain(..end + 2).as_str());
            }
        }
        Ok(())
    }

    fn handle(&mut self, node: usize, event: &str) {
        let field = |name| event.lines().find_map(|line| line.strip_prefix(name)).map(str::trim_start);
        if let Some(id) = field("id:")
            && self.position.replace(id.to_owned()).is_none()
        {
            self.awaited.borrow_mut().clear();
            self.client.record_event(node, Action::Subscribe, Outcome::Done);
        }
        let envelope: Value =
            field("data:").and_then(|data| serde_json::from_str(data).ok()).unwrap_or_default();
        if let Some((item, version)) = envelope["value"]["item"].as_u64().zip(envelope["version"].as_u64()) {
            self.awaited.borrow_mut().remove(&item);
            let partition = self.partitions.partition_of_text(&item.to_string());
            self.client.record_event(
                node,
                Action::Receive { item, partition, version: Version(version) },
                Outcome::Done,
            );
        }
    }
}
