//! What a released build has stored opens whole in this one. `tests/fixtures/write.py` made the archive.

use std::path::Path;
use std::process::Command;

use serde::Deserialize;
use tiergrid_api::{Span, TypeList, TypeView, Version};

use crate::harness::*;

const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/format-1.tar.gz");
/// The fixture's leases were of a thousand years when it was written.
const LEASE_YEARS_LEFT: std::ops::RangeInclusive<u64> = 900..=1000;
const YEAR_MILLIS: u64 = 365 * 86_400_000;

/// What the build that wrote the fixture said of a space.
#[derive(Deserialize)]
struct StoredSpace {
    name: String,
    settings: Value,
    types: Vec<StoredType>,
}

#[derive(Deserialize)]
struct StoredType {
    view: TypeView,
    /// In the order of a read.
    entries: Vec<StoredEntry>,
    answers: Vec<Answer>,
}

#[derive(Deserialize)]
struct StoredEntry {
    /// What follows `entries/` in its URL.
    address: String,
    version: Version,
    leased: bool,
    document: String,
}

#[derive(Deserialize)]
struct Answer {
    index: String,
    condition: String,
    ids: Vec<Value>,
}

#[derive(Clone, Copy, PartialEq)]
enum Source {
    DataDirectory,
    /// Versions are new, and holds are gone.
    Backup,
}

/// Gives the data directory of `n1`, and puts `backup` beside it.
async fn unpack(archive: &str, cluster: &Cluster) -> Vec<StoredSpace> {
    Process::run(Command::new("tar").args(["-xzf", archive, "-C"]).arg(cluster.dir())).await.ok();
    serde_json::from_slice(&std::fs::read(cluster.dir().join("expected.json")).unwrap()).unwrap()
}

async fn inspect(dir: &Path) -> Value {
    let printed = Process::run(tiergrid(["inspect", "--json"]).arg(dir)).await.ok();
    let report: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!(report["sound"], true, "{report}");
    report
}

fn includes(whole: &Value, part: &Value) -> bool {
    match part.as_object() {
        Some(fields) => fields.iter().all(|(name, value)| includes(&whole[name], value)),
        None => whole == part,
    }
}

async fn check_type(node: &Http, path: &str, stored: &StoredType, source: Source) {
    let view: TypeView = node.get(path).await.parse();
    // A restore builds the unique indexes last, and a type lists its indexes by age.
    let summary = |mut view: TypeView| {
        view.indexes.sort_by(|a, b| a.fields.cmp(&b.fields));
        (view.declaration(), view.entries, view.indexes.iter().map(|index| index.state).collect::<Vec<_>>())
    };
    assert_eq!(summary(view), summary(stored.view.clone()), "{path}");

    let envelopes = node.read_all(path, json!({"leases": true})).await;
    assert_eq!(envelopes.len(), stored.entries.len(), "{path}");
    for (envelope, entry) in envelopes.iter().zip(&stored.entries) {
        let reply = node.get(format!("{path}/entries/{}", entry.address)).await.expect(200);
        assert_eq!(reply.text(), entry.document, "{reply:?}");
        match source {
            Source::DataDirectory => assert_eq!(reply.version(), entry.version, "{reply:?}"),
            Source::Backup => assert!(reply.version() > entry.version, "{reply:?}"),
        }
        let lease = envelope["lease"].as_str().map(|left| left.parse::<Span>().unwrap());
        let is_long = lease.map(|left| LEASE_YEARS_LEFT.contains(&(left.as_millis() / YEAR_MILLIS)));
        assert_eq!(is_long, entry.leased.then_some(true), "{envelope}");
    }

    for Answer { index, condition, ids } in &stored.answers {
        let page = node.post(format!("{path}/read"), json!({"where": condition, "explain": true})).await.ok();
        let found: Vec<_> = page["entries"].as_array().unwrap().iter().map(|it| it["id"].clone()).collect();
        assert_eq!(&found, ids, "{path}: {condition}");
        assert!(page["explain"]["indexes"].as_array().unwrap().contains(&json!(index)), "{page}");
    }
}

async fn check_space(cluster: &Cluster, stored: &StoredSpace, source: Source) {
    let node = &cluster[0];
    let space = format!("/v1/spaces/{}", stored.name);
    cluster.verify(&stored.name).await;
    let settings = node.get(&space).await.ok();
    assert!(includes(&settings, &stored.settings), "{settings}");
    let listed: TypeList = node.get(format!("{space}/types")).await.parse();
    assert_eq!(listed.types.len(), stored.types.len());
    let path_of = |of: &StoredType| format!("{space}/types/{}", of.view.name);
    for of in &stored.types {
        check_type(node, &path_of(of), of, source).await;
    }

    // The first of these orders is in the files, and the second only in the log.
    for code in ["c0", "c24"] {
        let rival = json!({"id": 999, "customer": "ann", "code": code});
        node.put(format!("{space}/types/order/entries/999"), rival).await.refused(ErrorCode::UniqueViolation);
    }

    let jobs = format!("{space}/types/job");
    node.post(format!("{jobs}/take"), json!({"limit": 100})).await.ok();
    let left = node.read_all(&jobs, json!({})).await;
    assert_eq!(left.len(), if source == Source::Backup { 0 } else { 2 }, "{left:?}");
    assert!(left.iter().all(|job| job["value"]["held"] == true), "{left:?}");

    for of in &stored.types {
        let newest = of.entries.iter().max_by_key(|entry| entry.version).unwrap();
        let reply = node.put(format!("{}/entries/{}", path_of(of), newest.address), &newest.document).await;
        assert!(reply.version() > newest.version, "{reply:?}");
    }
}

#[tokio::test]
async fn a_data_directory_of_format_1_opens_whole() {
    let mut cluster = Cluster::builder().prepare(1).await;
    let spaces = unpack(FORMAT_1, &cluster).await;
    let report = inspect(&cluster[0].data).await;
    let is_behind_its_log = |replica: &&Value| {
        replica["applied"].is_u64() && replica["applied"].as_u64() < replica["log"]["last"].as_u64()
    };
    let behind = report["replicas"].as_array().unwrap().iter().filter(is_behind_its_log).count();
    assert_eq!((spaces.len(), behind), (3, 4), "{report}");

    cluster.start_all().await;
    for space in &spaces {
        check_space(&cluster, space, Source::DataDirectory).await;
    }
    let sessions = "/v1/spaces/volatile/types/session";
    let written =
        cluster[0].post(format!("{sessions}/entries?timeout=50s"), r#"[{"token":"new"}]"#).await.ok();
    assert_eq!(written["ids"], json!(["new"]));
    assert_eq!(cluster[0].get(sessions).await.ok()["entries"], 1);

    cluster[0].stop().await;
    inspect(&cluster[0].data).await;
}

#[tokio::test]
async fn a_backup_of_format_1_is_restored_whole() {
    let mut cluster = Cluster::builder().prepare(1).await;
    let spaces = unpack(FORMAT_1, &cluster).await;
    let backup = cluster.dir().join("backup");
    inspect(&backup).await;
    cluster[0].wipe();
    cluster.start_all().await;
    Process::run(tiergrid(["restore", "--url", cluster[0].url()]).arg(backup)).await.ok();
    check_space(&cluster, spaces.iter().find(|space| space.name == "shop").unwrap(), Source::Backup).await;
}
