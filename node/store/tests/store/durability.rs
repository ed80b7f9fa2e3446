//! Flushes, checkpoints, digests and closing.

use crate::fixture::*;

fn applied_state(index: u64) -> Option<Vec<u8>> {
    Some(index.to_be_bytes().to_vec())
}

#[test]
fn the_flushed_applied_state_follows_flushes_only() {
    let mut replica = Replica::with(json!({}));
    replica.run(put("a", "{}"));
    assert_eq!(
        (replica.store.applied_state(), replica.store.flushed_applied_state().unwrap()),
        (applied_state(1), None)
    );
    replica.store.flush().unwrap();
    replica.run(put("b", "{}"));
    assert_eq!(replica.store.flushed_applied_state().unwrap(), applied_state(1));
    replica.reopen();
    assert_eq!(
        (replica.store.flushed_applied_state().unwrap(), replica.store.entries()),
        (applied_state(2), 2)
    );
    assert_eq!([(); 2].map(|()| find(&replica.store, "b").unwrap().tier), [Tier::Disk, Tier::Cache]);
}

#[test]
fn an_installed_checkpoint_durably_replaces_everything() {
    let mut source = Replica::with(json!({}));
    let mut behind = Replica::with(json!({}));
    behind.run(put("a", r#"{"old":1}"#));
    behind.run(put("gone", "{}"));
    source.run(put("a", r#"{"new":1}"#));
    let checkpoint = behind.home.path().join("received");
    assert_eq!(source.store.checkpoint(&checkpoint).unwrap(), applied_state(1));
    behind.store.install(&checkpoint).unwrap();
    for _ in 0..2 {
        assert_eq!((behind.document("a").unwrap().as_str(), behind.document("gone")), (r#"{"new":1}"#, None));
        assert_eq!(behind.store.flushed_applied_state().unwrap(), applied_state(1));
        assert_eq!(std::fs::read_dir(behind.home.path().join("store")).unwrap().count(), 2);
        behind.reopen();
    }
    assert_eq!(behind.digest(), source.digest());
}

#[test]
fn a_damaged_file_is_not_passed_on_in_a_checkpoint() {
    let mut source = Replica::with(json!({}));
    for id in 0..2000_u64 {
        source.run(put(&id.to_string(), &format!(r#"{{"n":{}}}"#, id.wrapping_mul(0x9E37_79B9_7F4A_7C15))));
    }
    source.store.flush().unwrap();
    let files = std::fs::read_dir(source.home.path().join("store/data-0")).unwrap();
    let table = files.map(|file| file.unwrap().path()).find(|path| path.extension() == Some("sst".as_ref()));
    let mut bytes = std::fs::read(table.as_ref().unwrap()).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(table.unwrap(), bytes).unwrap();
    let refused = source.store.checkpoint(&source.home.path().join("sent"));
    assert!(matches!(refused, Err(StoreError::Damaged(_))), "{refused:?}");
}

#[test]
fn a_digest_depends_on_its_log_index_and_not_on_batching() {
    let mut singly = Replica::with(json!({}));
    let mut together = Replica::with(json!({}));
    singly.run(put("a", "{}"));
    singly.run(put("b", "{}"));
    let expected = singly.digest();
    together.run(put("a", "{}"));
    let commands = [put("b", "{}"), Operation::Verify, put("c", "{}")]
        .map(|operation| together.command(vec![operation.into()]));
    let digest_snapshot = together.store.apply(commands, b"").unwrap().remove(1).digest_snapshot.unwrap();
    assert_eq!(digest_snapshot.digest(|| true).unwrap(), Some(expected));
    assert_ne!(together.digest(), expected);
}

#[test]
fn a_missing_or_newer_store_is_refused() {
    let replica = Replica::with(json!({}));
    let path = replica.home.path().join("store");
    assert!(Store::open(&replica.space, &replica.home.path().join("missing")).is_err());
    assert!(Store::create(&replica.space, &path).is_err());
    replica.store.close().unwrap();
    std::fs::write(path.join("FORMAT"), "tiergrid store 2\n").unwrap();
    assert!(matches!(Store::open(&replica.space, &path), Err(StoreError::UnknownFormat(2))));
}

#[test]
fn the_directorys_lock_outlasts_every_reader() {
    let replica = Replica::with(json!({}));
    let reader = replica.store.archive_snapshot(None).unwrap();
    let (lock, locked) = std::sync::mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let closing = scope.spawn(|| replica.store.close_and_release(lock));
        while replica.store.archive_snapshot(None).is_ok() {
            std::thread::yield_now();
        }
        assert_eq!(locked.try_recv(), Err(std::sync::mpsc::TryRecvError::Empty));
        drop(reader);
        closing.join().unwrap().unwrap();
    });
    assert_eq!(locked.try_recv(), Err(std::sync::mpsc::TryRecvError::Disconnected));
}
