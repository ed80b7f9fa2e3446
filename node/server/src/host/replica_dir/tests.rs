use super::*;
use tiergrid_api::PartitionId;
use tiergrid_cluster::Epoch;
use tiergrid_cluster::version::NEWEST;

fn marker(replica: u64, owner: &str, epoch: u64) -> Marker {
    let space = "s".parse().unwrap();
    let owner = owner.parse().unwrap();
    Marker {
        space,
        partition: PartitionId(0),
        replica: replica.into(),
        owner,
        epoch: Epoch(epoch),
        revived: Generation(0),
        contested: false,
    }
}

fn refused(outcome: io::Result<ReplicaDir>) -> String {
    outcome.err().expect("a refusal").to_string()
}

#[test]
fn a_directory_has_one_writer_and_never_goes_back_to_an_earlier_owner() {
    let dir = tempfile::tempdir().unwrap();
    let first = ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap();
    assert!(refused(ReplicaDir::open(dir.path(), marker(1, "b", 1), NEWEST)).contains("in use by node a"));
    drop(first);
    drop(ReplicaDir::open(dir.path(), marker(1, "b", 1), NEWEST).unwrap());
    assert!(
        refused(ReplicaDir::open(dir.path(), marker(1, "a", 0), NEWEST)).contains("taken over by node b")
    );
    assert!(
        refused(ReplicaDir::create(dir.path(), marker(1, "a", 0), None)).contains("taken over by node b")
    );
}

#[test]
fn a_directory_is_contested_until_its_last_owner_has_let_go_or_has_been_shut_out() {
    let dir = tempfile::tempdir().unwrap();
    let open = |owner, epoch| ReplicaDir::open(dir.path(), marker(1, owner, epoch), NEWEST).unwrap();
    let first = ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap();
    [first.store(), first.log()].iter().for_each(|part| std::fs::create_dir(part).unwrap());
    first.record_released().unwrap();
    assert!(first.log().join(RELEASED).exists());
    drop(first);
    let second = open("b", 1);
    assert!(second.contested_until().is_none());

    // The server has taken the lock away.
    std::fs::remove_file(dir.path().join(files::LOCK_FILE)).unwrap();
    assert!(open("c", 2).contested_until().is_some());
    assert!(second.fence().check().is_err() && second.record_released().is_err());
    let mut third = open("c", 2);
    assert!(third.contested_until().is_some(), "a restart does not end the contest");
    third.finish_take_over(true).unwrap();
    assert!(third.contested_until().is_none() && third.store().exists() && !second.store().exists());
}

#[test]
fn a_marker_that_a_paused_node_saves_late_hides_no_later_claim() {
    let dir = tempfile::tempdir().unwrap();
    let open = |owner, epoch| ReplicaDir::open(dir.path(), marker(1, owner, epoch), NEWEST);
    drop(ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap());
    let overtaken = open("c", 2).unwrap().fence();
    let latest = open("d", 3).unwrap().fence();

    // This node read the marker before either of those.
    assert_eq!(save(dir.path(), &marker(1, "b", 1)).unwrap_err().kind(), ErrorKind::ResourceBusy);
    assert!(refused(open("b", 1)).contains("taken over") && refused(open("c", 2)).contains("taken over"));
    assert!(overtaken.check().is_err());
    latest.check().unwrap();
}

#[test]
fn claims_are_left_only_under_a_version_whose_builds_remove_them() {
    let dir = tempfile::tempdir().unwrap();
    let files_after = |epoch, version| {
        let mut taken = ReplicaDir::open(dir.path(), marker(1, "b", epoch), version).unwrap();
        taken.finish_take_over(false).unwrap();
        std::fs::read_dir(dir.path()).unwrap().count()
    };
    drop(ReplicaDir::create(dir.path(), marker(1, "a", 0), None).unwrap());
    assert_eq!(
        [files_after(1, ClusterVersion(1)), files_after(2, NEWEST), files_after(3, NEWEST)],
        [2, 3, 3]
    );
    ReplicaDir::delete(dir.path(), 1.into(), &"b".parse().unwrap()).unwrap();
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn what_is_not_the_replicas_is_refused_and_left_as_it_is() {
    let dir = tempfile::tempdir().unwrap();
    assert!(refused(ReplicaDir::open(dir.path(), marker(1, "a", 0), NEWEST)).contains("missing or empty"));
    std::fs::write(dir.path().join(STORE), "mine").unwrap();
    assert!(refused(ReplicaDir::create(dir.path(), marker(1, "a", 0), None)).contains("other files"));
    ReplicaDir::delete(dir.path(), 1.into(), &"a".parse().unwrap()).unwrap();
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);

    let other = dir.path().join("other");
    drop(ReplicaDir::create(&other, marker(2, "a", 0), None).unwrap());
    assert!(refused(ReplicaDir::create(&other, marker(1, "a", 0), None)).contains("another replica"));
    ReplicaDir::delete(&other, 1.into(), &"a".parse().unwrap()).unwrap();
    ReplicaDir::open(&other, marker(2, "a", 0), NEWEST).unwrap();
}
