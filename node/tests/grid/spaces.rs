//! Creating, placing and dropping spaces.

use std::collections::BTreeSet;
use std::path::Path;

use crate::harness::*;

#[tokio::test]
async fn a_space_is_created_once_and_dropped_with_its_files() {
    let cluster = Cluster::start(3).await;
    let space = "/v1/spaces/s";
    let entry = "/v1/spaces/s/types/t/entries/1";
    cluster[0].put(space, "{}").await.expect(201);
    cluster[1].put(entry, "{}").await.expect(201);
    cluster[1].put(space, "{}").await.expect(200);
    cluster[2].put(space, json!({"partitions": 8, "backups": 2})).await.expect(200);
    assert!(
        cluster[2]
            .put(space, json!({"partitions": 4}))
            .await
            .refused(ErrorCode::Conflict)
            .contains("partitions")
    );
    let described = cluster[2].get(space).await.ok();
    assert_eq!((&described["partitions"], &described["backups"]), (&json!(8), &json!(2)));
    assert_eq!(cluster[1].get("/v1/spaces").await.ok()["spaces"], json!([described]));

    let replicas: Vec<_> = cluster.wait_settled("s").await.into_iter().flat_map(|p| p.replicas).collect();
    let on_disk = || replicas.iter().filter(|replica| Path::new(&replica.path).exists()).count();
    assert_eq!(on_disk(), 24);
    cluster[1].delete(space).await.ok();
    for node in cluster.iter() {
        node.get(entry).await.refused(ErrorCode::SpaceNotFound);
        node.get(space).await.refused(ErrorCode::SpaceNotFound);
    }
    cluster[0].delete(space).await.refused(ErrorCode::SpaceNotFound);
    wait_until("the replicas' directories are gone", async || on_disk() == 0).await;

    cluster[2].put(space, json!({"partitions": 1})).await.expect(201);
    cluster[0].get(entry).await.refused(ErrorCode::EntryNotFound);
}

#[tokio::test]
async fn impossible_settings_are_refused_with_the_cause() {
    let cluster = Cluster::start(1).await;
    for (settings, named) in [
        (r#"{"partitions":0}"#, "partitions"),
        (r#"{"partitions":1025}"#, "1024"),
        (r#"{"partitons":2}"#, "`partitions`"),
        (r#"{"backups":5}"#, "backups"),
        (r#"{"backups":2}"#, "3 nodes"),
        (r#"{"partitions":2"#, "column"),
    ] {
        let detail = cluster[0].put("/v1/spaces/s", settings).await.refused(ErrorCode::InvalidRequest);
        assert!(detail.contains(named), "{settings}: {detail}");
    }
    for name in ["a%2Fb", "-a", "%C3%A9", &"x".repeat(65)] {
        cluster[0].put(format!("/v1/spaces/{name}"), "{}").await.refused(ErrorCode::InvalidRequest);
    }
    assert_eq!(cluster[0].get("/v1/spaces").await.ok()["spaces"], json!([]));
}

#[tokio::test]
async fn replicas_are_spread_evenly_and_outlive_as_many_nodes_as_their_number_allows() {
    let mut cluster = Cluster::start(5).await;
    let entry = |backups: usize, id: u32| format!("/v1/spaces/b{backups}/types/t/entries/{id}");
    for backups in [0, 2, 3, 4] {
        let space = format!("b{backups}");
        cluster.create_space(&space, json!({"partitions": 5, "backups": backups})).await;
        let partitions = cluster.wait_balanced(&space).await;
        for partition in &partitions {
            let holders: BTreeSet<_> = partition.replicas.iter().map(|replica| &replica.node).collect();
            assert_eq!((holders.len(), partition.replicas.len()), (backups + 1, backups + 1));
        }
        for node in cluster.iter() {
            let held = partitions.iter().flat_map(|p| &p.replicas).filter(|r| r.node.as_str() == node.name);
            assert_eq!(held.count(), backups + 1, "{partitions:?}");
        }
        for id in 0..20 {
            cluster[id as usize % 5].put(entry(backups, id), "{}").await.expect(201);
        }
        cluster.verify(&space).await;
    }

    let only_copy = cluster.primary_of("b0", "0").await;
    cluster.swap(only_copy, 4);
    cluster[4].kill();
    let orphan = format!("{}?timeout=300ms", entry(0, 0));
    cluster[0].get(&orphan).await.refused(ErrorCode::Unavailable);
    cluster[0].post("/v1/spaces/b0/types/t/read?timeout=300ms", "{}").await.refused(ErrorCode::Unavailable);
    let assert_serves = async |node: &Http, backups| {
        for id in 0..20 {
            node.put(entry(backups, id), "{}").key(format!("{}-{id}", node.url())).await.expect(200);
        }
    };
    assert_serves(&cluster[0], 2).await;
    assert_serves(&cluster[0], 3).await;
    cluster[3].kill();
    assert_serves(&cluster[1], 4).await;

    cluster.start_all().await;
    assert_serves(&cluster[2], 0).await;
}
