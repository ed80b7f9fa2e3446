//! Writes and reads through the client crate, none of which may fail.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use tiergrid_client::{Client, Entries};
use tokio::task::JoinSet;

use super::{Cluster, TIMEOUT, wait_until};

const TASKS: usize = 4;
const PAUSE: Duration = Duration::from_millis(15);

/// Tasks that each write new entries of type `steady` in space `s`, and read them back.
pub struct ClientLoad {
    entries: Entries<Value>,
    written: Arc<AtomicUsize>,
    stopping: Arc<AtomicBool>,
    tasks: JoinSet<()>,
}

impl ClientLoad {
    pub async fn start(cluster: &Cluster) -> Self {
        let entries = Client::builder()
            .timeout(TIMEOUT / 2)
            .connect([cluster.urls()])
            .await
            .unwrap()
            .space("s")
            .of::<Value>("steady");
        let written = Arc::<AtomicUsize>::default();
        let stopping = Arc::<AtomicBool>::default();
        let task = |task| {
            let entries = entries.clone();
            let written = written.clone();
            let stopping = stopping.clone();
            async move {
                for count in (0..).take_while(|_| !stopping.load(Ordering::Relaxed)) {
                    let id = format!("{task}-{count}");
                    let document = json!({"count": count});
                    entries.put(id.as_str(), &document).await.unwrap();
                    assert_eq!(entries.get(id.as_str()).await.unwrap().unwrap().value, document);
                    written.fetch_add(1, Ordering::Relaxed);
                    tokio::time::sleep(PAUSE).await;
                }
            }
        };
        Self { tasks: (0..TASKS).map(task).collect(), entries, written, stopping }
    }

    /// Waits until some more writes have been acknowledged.
    pub async fn progress(&self) {
        let goal = self.written.load(Ordering::Relaxed) + 20;
        wait_until("more writes are acknowledged", async || self.written.load(Ordering::Relaxed) >= goal)
            .await;
    }

    /// Asserts that no call failed, and that every write is stored.
    pub async fn finish(self) {
        self.progress().await;
        self.stopping.store(true, Ordering::Relaxed);
        self.tasks.join_all().await;
        assert_eq!(
            self.entries.describe().await.unwrap().entries,
            self.written.load(Ordering::Relaxed) as u64
        );
    }
}
