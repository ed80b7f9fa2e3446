//! A directory on central storage has one owner, also when the file server takes its locks away.

use std::path::Path;

use crate::harness::*;
use crate::moves::T;
use crate::repair::files_beneath;

/// A lock belongs to its file, so one on a file without a name keeps nobody out.
fn revoke_locks(dir: &Path) {
    let is_lock = |file: &std::path::PathBuf| file.ends_with("tiergrid.lock") || file.ends_with("LOCK");
    files_beneath(dir).into_iter().filter(is_lock).for_each(|file| std::fs::remove_file(file).unwrap());
}

#[tokio::test]
async fn a_sole_owner_that_has_lost_its_locks_neither_answers_nor_acknowledges() {
    let mut cluster = Cluster::builder().flag("--storage-root", "{dir}").prepare(3).await;
    let links = PeerNetwork::between(&mut cluster).await;
    cluster.start_all().await;
    let storage = json!({"central": true, "main_path": cluster.dir().join("san")});
    cluster.create_space("s", json!({"partitions": 1, "backups": 0, "storage": storage})).await;
    let entry = format!("{T}/entries/e");
    for (round, is_paused) in [(1, false), (2, true)] {
        let replica = cluster.wait_settled("s").await.remove(0).replicas.remove(0);
        let old = cluster.index_of(&replica.node);
        let new = (old + 1) % 3;
        assert!(cluster[old].put(&entry, json!({"by": "old"})).await.is_success());
        // These go on through the take-over, and whatever is acknowledged must be found afterwards.
        let own_type = format!("{T}{round}");
        let writers = Writers::start(vec![cluster[old].http()], &own_type);
        writers.progress(20).await;

        links.cut_off(Some(&cluster[old].name));
        if is_paused {
            cluster[old].pause();
        }
        revoke_locks(Path::new(&replica.path));
        let relocation = json!({"from": cluster[old].name, "to": cluster[new].name});
        cluster[new].post("/v1/spaces/s/partitions/0/relocate?timeout=50s", relocation).await.expect(202);
        cluster[new]
            .put(format!("{entry}?timeout=50s"), json!({"by": "new"}))
            .key(round.to_string())
            .await
            .expect(200);
        if is_paused {
            cluster[old].resume();
        }
        // A node that wakes closes the connections that have been idle meanwhile.
        let former = Http::new(cluster[old].url().to_owned());
        for consistency in ["lease", "quorum"] {
            former
                .get(format!("{entry}?timeout=300ms&consistency={consistency}"))
                .await
                .refused(ErrorCode::Unavailable);
        }
        let late = former.put(format!("{entry}?timeout=300ms"), json!({"by": "old"})).await;
        assert!(!late.is_success(), "{late:?}");
        cluster[old].wait_for_line(&["has been taken over by node", &cluster[new].name]).await;

        links.cut_off(None);
        writers.stop().await.assert_kept(&cluster[new]).await;
        assert_eq!(cluster[old].get(format!("{entry}?timeout=50s")).await.ok()["by"], "new");
        cluster[new].wait_healthy().await;
    }
    for node in cluster.iter_mut() {
        node.stop().await;
    }
    let replica = std::fs::read_dir(cluster.dir().join("san/s")).unwrap().next().unwrap().unwrap().path();
    assert!(Process::run(tiergrid(["inspect"]).arg(replica)).await.ok().contains("t2"));
}
