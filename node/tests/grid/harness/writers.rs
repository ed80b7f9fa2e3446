//! Background writes over raw HTTP that record the outcome of each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;
use tiergrid_api::Version;
use tokio::task::JoinSet;

use super::{Http, wait_until};

const WRITERS: usize = 6;
/// Keeps the load steady, and leaves processors to the other tests.
const PAUSE: Duration = Duration::from_millis(15);

/// Tasks that each write new entries, to every node in turn, without retries. They stop when dropped.
pub struct Writers {
    written: Arc<Mutex<WriteOutcomes>>,
    tasks: JoinSet<()>,
}

/// What became of the writes.
#[derive(Default)]
pub struct WriteOutcomes {
    pub acknowledged: BTreeMap<String, Version>,
    /// Certainly not applied.
    pub refused: BTreeSet<String>,
    /// A 504, or a broken connection.
    pub unknown: BTreeSet<String>,
    type_path: String,
    stopping: bool,
}

impl Writers {
    /// `type_path` is `/v1/spaces/{space}/types/{type}`. Documents are `{"id": id, "filler": text}`.
    pub fn start(nodes: Vec<Http>, type_path: &str) -> Self {
        let written = Arc::new(Mutex::new(WriteOutcomes {
            type_path: type_path.to_owned(),
            ..WriteOutcomes::default()
        }));
        let tasks = (0..WRITERS).map(|writer| write(writer, nodes.clone(), written.clone())).collect();
        Self { written, tasks }
    }

    /// Waits until `more` further writes have been acknowledged.
    pub async fn progress(&self, more: usize) {
        let goal = self.written.lock().acknowledged.len() + more;
        wait_until("more writes are acknowledged", async || self.written.lock().acknowledged.len() >= goal)
            .await;
    }

    /// Lets the writes in flight end.
    pub async fn stop(self) -> WriteOutcomes {
        self.written.lock().stopping = true;
        self.tasks.join_all().await;
        std::mem::take(&mut self.written.lock())
    }
}

async fn write(writer: usize, nodes: Vec<Http>, written: Arc<Mutex<WriteOutcomes>>) {
    let type_path = written.lock().type_path.clone();
    for (count, node) in nodes.iter().cycle().skip(writer).enumerate() {
        if written.lock().stopping {
            return;
        }
        let id = format!("w{writer}-{count}");
        let document = json!({"id": id, "filler": "x".repeat(200)});
        match node.put(format!("{type_path}/entries/{id}"), document).try_send().await {
            Ok(reply) if reply.status == 201 => drop(written.lock().acknowledged.insert(id, reply.version())),
            Ok(reply) if matches!(reply.status, 429 | 503 | 507) => drop(written.lock().refused.insert(id)),
            Err(error) if error.is_connect() => {}
            Ok(reply) if reply.status != 504 => panic!("a write of a new entry: {reply:?}"),
            Ok(_) | Err(_) => drop(written.lock().unknown.insert(id)),
        }
        tokio::time::sleep(PAUSE).await;
    }
}

impl WriteOutcomes {
    /// Asserts that every acknowledged write is stored under its version, and no refused one.
    pub async fn assert_kept(&self, node: &Http) {
        let mut stored = BTreeMap::new();
        for entry in node.read_all(&self.type_path, json!({"limit": 1000})).await {
            let id = entry["id"].as_str().unwrap().to_owned();
            assert!(!self.refused.contains(&id), "{id} was refused, yet is stored");
            stored.insert(id, Version(entry["version"].as_u64().unwrap()));
        }
        let lost: Vec<_> =
            self.acknowledged.iter().filter(|(id, version)| stored.get(*id) != Some(version)).collect();
        assert!(lost.is_empty(), "acknowledged writes are lost or have another version: {lost:?}");
    }
}
