//! Times every write while the indexed flights go through a join, a drain and a rolling restart.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use reqwest::{Method, StatusCode};
use serde_json::json;
use tiergrid_api::{Health, HealthView, PartitionList};
use tokio::time::sleep;

use super::flights;
use crate::node::{Api, Node};
use crate::options::Options;
use crate::processes::{output_of, wait_until};
use crate::report::Report;

const TITLE: &str = "Hand-overs";
const SPACE: &str = "/v1/spaces/air";
const TYPE: &str = "/v1/spaces/air/types/flight";
const INDEXED: [&str; 3] = ["tailnum", "dep_delay", "carrier"];
const WRITERS: usize = 4;
/// Before each write.
const PAUSE: Duration = Duration::from_millis(10);
const SLOW: Duration = Duration::from_millis(200);
const REST: Duration = Duration::from_secs(5);
/// Longer than a primary waits before it hands a partition back.
const STABLE_FOR: Duration = Duration::from_secs(3);
const FAILURES_SHOWN: usize = 3;

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let dir = options.scratch()?;
    let file = dir.path().join("flights.csv");
    std::fs::write(&file, flights::csv_lines(options, report)?.join("\n") + "\n")?;

    let mut first = Node::start(options, dir.path(), "n1", &["--memory", "1g"]).await?;
    let seed = first.peer.clone();
    let join =
        async |name: &str| Node::start(options, dir.path(), name, &["--memory", "1g", "--join", &seed]).await;
    let mut second = join("n2").await?;
    let mut third = join("n3").await?;
    first.api.put(SPACE, "{}").await?;
    first.api.put(TYPE, json!({ "indexes": INDEXED.map(|field| json!({ "fields": [field] })) })).await?;
    let mut import = first.cli(&["import", "air", "flight"]);
    import.arg(&file);
    output_of(import).await?;
    wait_until_stable(&first.api).await?;

    let writers = Writers { api: RefCell::new(first.api.clone()) };
    let rest = async {
        sleep(REST).await;
        Ok(())
    };
    writers.time("rest", rest, report).await?;
    let mut fourth = writers.time("join", join("n4"), report).await?;
    writers.time("drain", output_of(first.cli(&["drain", "n2"])), report).await?;
    second.server.stop().await?;
    output_of(first.cli(&["forget", "n2", "--yes"])).await?;

    // While a node restarts, the writers use the one that restarts next.
    let others = [&third, &fourth, &first].map(|node| node.api.clone());
    writers.api.replace(third.api.clone());
    let restarts = async {
        for (node, other) in [&mut first, &mut third, &mut fourth].into_iter().zip(others) {
            writers.api.replace(other.clone());
            node.server.stop().await?;
            node.restart().await?;
            wait_until_stable(&other).await?;
        }
        Ok(())
    };
    writers.time("restart", restarts, report).await?;
    output_of(first.cli(&["verify", "air"])).await.map(drop)
}

/// Waits until the cluster is healthy, and no primary has changed for [`STABLE_FOR`].
async fn wait_until_stable(api: &Api) -> Result<()> {
    let terms = async || -> Result<Vec<u64>> {
        let PartitionList { partitions, .. } = api.get(&format!("{SPACE}/partitions")).await?;
        Ok(partitions.iter().flat_map(|partition| &partition.replicas).map(|replica| replica.term).collect())
    };
    wait_until("the cluster to be stable", async || {
        let before = terms().await?;
        sleep(STABLE_FOR).await;
        Ok(terms().await? == before
            && api.get::<HealthView>("/v1/cluster/health").await?.health == Health::Healthy)
    })
    .await
}

/// Clients that write to every partition, through a node that is up.
struct Writers {
    api: RefCell<Api>,
}

struct TimedWrite {
    latency: Duration,
    outcome: Result<()>,
}

impl Writers {
    fn api(&self) -> Api {
        self.api.borrow().clone()
    }

    /// Writes during `change` and until the cluster is stable after it, and reports the latencies.
    async fn time<T>(
        &self,
        phase: &str,
        change: impl Future<Output = Result<T>>,
        report: &mut Report,
    ) -> Result<T> {
        let is_done = Cell::new(false);
        let writing = join_all((0..WRITERS).map(|writer| self.keep_writing(phase, writer, &is_done)));
        let changing = async {
            let changed = change.await?;
            wait_until_stable(&self.api()).await?;
            is_done.set(true);
            anyhow::Ok(changed)
        };
        let (changed, writes) = tokio::try_join!(changing, async { Ok(writing.await) })?;

        let mut writes: Vec<TimedWrite> = writes.into_iter().flatten().collect();
        writes.sort_by_key(|write| write.latency);
        let count = writes.len();
        let [median, slowest] = [count / 2, count - 1].map(|at| writes[at].latency.as_secs_f64() * 1e3);
        let slow = writes.iter().filter(|write| write.latency > SLOW).count();
        let failures: Vec<_> = writes.into_iter().filter_map(|write| write.outcome.err()).collect();
        let latencies =
            format!("median {median:.1} ms, slowest {slowest:.0} ms, {slow} over {} ms", SLOW.as_millis());
        report.line(TITLE, format!("{phase}: {count} writes, {latencies}, {} failed", failures.len()));
        failures.iter().take(FAILURES_SHOWN).for_each(|failure| report.line(TITLE, format!("{failure:#}")));
        Ok(changed)
    }

    async fn keep_writing(&self, phase: &str, writer: usize, is_done: &Cell<bool>) -> Vec<TimedWrite> {
        let mut writes = Vec::new();
        loop {
            sleep(PAUSE).await;
            if is_done.get() {
                return writes;
            }
            let number = writes.len();
            let began = Instant::now();
            let outcome = self.write(&format!("{phase}-{writer}-{number}"), number).await;
            writes.push(TimedWrite { latency: began.elapsed(), outcome });
        }
    }

    async fn write(&self, id: &str, delay: usize) -> Result<()> {
        let document = json!({ "carrier": "XX", "dep_delay": delay });
        let (status, reply) = self.api().send(Method::PUT, &format!("{TYPE}/entries/{id}"), document).await?;
        ensure!(status == StatusCode::CREATED, "{status}: {}", String::from_utf8_lossy(&reply));
        Ok(())
    }
}
