//! Replicas move while the grid serves: growing, draining, relocating, and crashes in the middle.

use std::collections::BTreeSet;
use std::path::Path;

use tiergrid_api::{MoveStep, PartitionList};

use crate::harness::*;

pub const T: &str = "/v1/spaces/s/types/t";

pub fn holders(partition: &PartitionView) -> BTreeSet<String> {
    partition.replicas.iter().map(|replica| replica.node.to_string()).collect()
}

/// A running node that has no replica of the partition.
pub fn outsider(cluster: &Cluster, partition: &PartitionView) -> usize {
    cluster.iter().position(|node| node.is_running() && !holders(partition).contains(&node.name)).unwrap()
}

pub fn relocate(cluster: &Cluster, partition: &PartitionView, from: usize, to: usize) -> Request {
    let body = json!({"from": cluster[from].name, "to": cluster[to].name});
    cluster.any().post(format!("/v1/spaces/s/partitions/{}/relocate?timeout=50s", partition.id), body)
}

/// Writes so many entries of about a kilobyte that does not compress.
pub async fn fill(node: &Http, type_name: &str, count: usize) {
    let text = || (0..32).map(|_| format!("{:032x}", rand::random::<u128>())).collect::<String>();
    let documents: Vec<_> = (0..count).map(|_| json!({"text": text()})).collect();
    node.post(format!("/v1/spaces/s/types/{type_name}/entries?timeout=50s"), json!(documents))
        .await
        .expect(200);
}

async fn wait_even(cluster: &Cluster, nodes: &[usize], total: usize) {
    let even = |all: &[PartitionView]| {
        let held = |node: &usize| {
            all.iter().filter(|partition| holders(partition).contains(&cluster[*node].name)).count()
        };
        let counts: Vec<_> = nodes.iter().map(held).collect();
        let at_rest = all
            .iter()
            .all(|partition| partition.moves.is_empty() && partition.replicas.len() * all.len() == total);
        at_rest
            && counts.iter().sum::<usize>() == total
            && counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1
    };
    cluster.wait_for_partitions("s", "the replicas are spread evenly", even).await;
}

async fn wait_voters(cluster: &Cluster, names: &[&str]) {
    let voters = |view: &tiergrid_api::ClusterView| {
        view.nodes.iter().filter(|node| node.voter).map(|node| node.name.as_str()).eq(names.iter().copied())
    };
    cluster.wait_for_view("the metadata group has its voters", voters).await;
}

#[tokio::test]
async fn growing_draining_and_a_rolling_restart_fail_no_request() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 5})).await;
    let load = ClientLoad::start(&cluster).await;

    cluster.add_node().await;
    cluster.add_node().await;
    wait_even(&cluster, &[0, 1, 2, 3, 4], 15).await;
    cluster.wait_balanced("s").await;
    wait_voters(&cluster, &["n1", "n2", "n3", "n4", "n5"]).await;
    load.progress().await;

    assert!(
        cluster[1].delete("/v1/cluster/nodes/n1").await.refused(ErrorCode::Conflict).contains("drain it")
    );
    for name in ["n1", "n4"] {
        cluster[1].post(format!("/v1/cluster/nodes/{name}/drain"), "").await.expect(202);
    }
    assert!(
        cluster[1]
            .post("/v1/cluster/nodes/n2/drain", "")
            .await
            .refused(ErrorCode::Conflict)
            .contains("needs 3 nodes")
    );
    assert_eq!(cluster.view().await.nodes[0].state, NodeState::Draining);
    wait_even(&cluster, &[1, 2, 4], 15).await;
    wait_voters(&cluster, &["n2", "n3", "n5"]).await;
    for drained in [0, 3] {
        let spaces = cluster[drained].data.join("spaces/s");
        wait_until("the old copies are deleted", async || !spaces.exists()).await;
        cluster[1]
            .delete(format!("/v1/cluster/nodes/{}?timeout=50s", cluster[drained].name))
            .await
            .expect(200);
        cluster[drained].wait_exit().await.fails_with(&["forgotten"]);
    }
    cluster[0].start_and_wait_exit().await.fails_with(&["forgotten"]);

    for node in [1, 2, 4] {
        cluster[node].stop().await;
        load.progress().await;
        cluster[node].start().await;
    }
    load.finish().await;
    cluster.verify("s").await;
}

/// Moves the primary's replica until a poll catches the move at `step`, and then kills one party.
async fn kill_during(cluster: &mut Cluster, step: MoveStep, party: &str) {
    let (victim, to) = eventually("a move is seen at that step", async || {
        let partition = cluster.wait_settled("s").await.remove(0);
        let from = cluster.index_of(&partition.primary().unwrap().node);
        let to = outsider(cluster, &partition);
        let coordinator = cluster
            .wait_for_view("there is a coordinator", |view| view.coordinator.is_some())
            .await
            .coordinator;
        let victim = match party {
            "source" => from,
            "target" => to,
            _ => cluster.index_of(coordinator.unwrap()),
        };
        let asked = tokio::spawn(relocate(cluster, &partition, from, to).into_future());
        loop {
            let answered = asked.is_finished();
            let now = cluster[to]
                .get("/v1/spaces/s/partitions")
                .await
                .parse::<PartitionList>()
                .partitions
                .remove(0);
            if now.moves.iter().any(|under_way| under_way.step == step) {
                asked.abort();
                return Ok((victim, to));
            } else if answered && now.moves.is_empty() {
                return Err(asked.await.unwrap());
            }
        }
    })
    .await;
    cluster[victim].kill();
    // Without the coordinator its successor must finish the move; the other two are needed back.
    if party == "coordinator" && victim != to && step != MoveStep::HandingOver {
        cluster
            .wait_for_partitions("s", "a new coordinator ends the move", |all| all[0].moves.is_empty())
            .await;
    }
    cluster[victim].start().await;
    // A node that is asked may not have heard of the move, if the coordinator was killed just after it had committed that.
    let has_begun = |all: &[PartitionView]| holders(&all[0]).contains(&cluster[to].name);
    cluster.wait_for_partitions("s", &format!("the move goes on without the {party}"), has_begun).await;
    let partition = cluster.wait_settled("s").await.remove(0);
    assert!(
        partition.replicas.len() == 3 && holders(&partition).contains(&cluster[to].name),
        "{party} at {step:?}: {partition:?}"
    );
}

async fn survives_kills(settings: impl Fn(&Path) -> Value, steps: &[MoveStep]) {
    let builder = Cluster::builder()
        .flag("--storage-root", "{dir}")
        .flag("--log-retention", "64k")
        .flag("--move-rate", "2m");
    let mut cluster = builder.start(4).await;
    cluster.create_space("s", settings(cluster.dir())).await;
    fill(&cluster[0], "ballast", 500).await;
    let writers = Writers::start(cluster.handles(), T);
    for step in steps {
        for party in ["source", "target", "coordinator"] {
            kill_during(&mut cluster, *step, party).await;
            writers.progress(10).await;
        }
    }
    writers.stop().await.assert_kept(&cluster[0]).await;
    cluster.verify("s").await;
    assert_eq!(cluster[0].get("/v1/spaces/s/types/ballast").await.ok()["entries"], 500);
}

#[tokio::test]
async fn a_local_move_survives_the_kill_of_any_party_at_each_step() {
    survives_kills(|_| json!({"partitions": 1}), &[MoveStep::Copying, MoveStep::Swapping]).await;
}

#[tokio::test]
async fn a_central_move_survives_the_kill_of_any_party() {
    let central =
        |dir: &Path| json!({"partitions": 1, "storage": {"central": true, "main_path": dir.join("san")}});
    survives_kills(central, &[MoveStep::HandingOver]).await;
}

#[tokio::test]
async fn a_relocation_shows_its_progress_stays_and_is_refused_with_the_cause() {
    let cluster = Cluster::builder().flag("--log-retention", "64k").flag("--move-rate", "1m").start(3).await;
    cluster.create_space("s", json!({"partitions": 1, "backups": 0})).await;
    fill(&cluster[0], "t", 3000).await;
    let before = cluster.partitions("s").await.remove(0);
    let from = cluster.index_of(&before.replicas[0].node);
    let to = outsider(&cluster, &before);
    let third = 3 - from - to;
    assert!(
        relocate(&cluster, &before, to, third).await.refused(ErrorCode::Conflict).contains("has no replica")
    );
    assert!(
        relocate(&cluster, &before, from, from).await.refused(ErrorCode::Conflict).contains("already has")
    );
    cluster[0]
        .post("/v1/spaces/s/partitions/1/relocate", json!({"from": "n1", "to": "n2"}))
        .await
        .refused(ErrorCode::NotFound);
    cluster[0]
        .post("/v1/spaces/s/partitions/0/relocate", json!({"from": "n1", "to": "n9"}))
        .await
        .refused(ErrorCode::NotFound);

    // Only a log that has been purged calls for a checkpoint.
    let log = |node: usize| cluster[node].get("/v1/spaces/s/partitions");
    eventually("a move copies a checkpoint", async || {
        let now = cluster.wait_settled("s").await.remove(0);
        let from = cluster.index_of(&now.replicas[0].node);
        let to = outsider(&cluster, &now);
        relocate(&cluster, &now, from, to).await.expect(202);
        loop {
            let moving = log(to).await.parse::<PartitionList>().partitions.remove(0);
            match moving.moves.first() {
                None => return Err(moving),
                Some(under_way) if under_way.copied_bytes > Some(0) => {
                    let other = relocate(&cluster, &now, from, 3 - from - to).await;
                    assert!(other.refused(ErrorCode::Conflict).contains("moving already"));
                    let after = cluster.wait_settled("s").await.remove(0);
                    assert_eq!(
                        (holders(&after), after.replicas[0].entries),
                        ([cluster[to].name.clone()].into(), 3000)
                    );
                    wait_until("the old copy is deleted", async || {
                        !Path::new(&now.replicas[0].path).exists()
                    })
                    .await;
                    return Ok(());
                }
                Some(_) => {}
            }
        }
    })
    .await;
}

#[tokio::test]
async fn backups_change_while_the_space_serves() {
    let cluster = Cluster::start(3).await;
    cluster.create_space("s", json!({"partitions": 3, "backups": 0})).await;
    let load = ClientLoad::start(&cluster).await;
    for (backups, copies, witnesses) in [(2, 3, 0), (1, 2, 1), (2, 3, 0), (0, 1, 0), (1, 2, 1), (0, 1, 0)] {
        assert_eq!(
            cluster[0].put("/v1/spaces/s?timeout=50s", json!({"backups": backups})).await.expect(200).ok()["backups"],
            backups
        );
        let reshaped = |partition: &PartitionView| {
            let count = |roles: &[ReplicaRole]| {
                partition.replicas.iter().filter(|replica| roles.contains(&replica.role)).count()
            };
            let counts =
                (count(&[ReplicaRole::Primary, ReplicaRole::Backup]), count(&[ReplicaRole::Witness]));
            partition.moves.is_empty()
                && counts == (copies, witnesses)
                && holders(partition).len() == copies + witnesses
        };
        cluster
            .wait_for_partitions("s", "every partition has its replicas", |all| all.iter().all(reshaped))
            .await;
        cluster.verify("s").await;
    }
    load.finish().await;
    assert!(
        cluster[0]
            .put("/v1/spaces/s", json!({"backups": 3}))
            .await
            .refused(ErrorCode::Conflict)
            .contains("needs 4 nodes")
    );
}

#[tokio::test]
async fn replicas_are_spread_over_zones() {
    let mut cluster = Cluster::builder().prepare(4).await;
    for (node, zone) in cluster.iter_mut().zip(["a", "a", "b", "c"]) {
        node.flag("--zone", zone);
    }
    cluster.start_all().await;
    cluster.create_space("s", json!({"partitions": 4})).await;
    let partitions = cluster.partitions("s").await;
    assert!(
        partitions.iter().all(|partition| holders(partition).is_superset(&["n3".into(), "n4".into()].into()))
    );
    assert_eq!(partitions.iter().filter(|partition| holders(partition).contains("n1")).count(), 2);
}
