//! The bytes of logged commands, of reads and replies, and of the rows that commands leave.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::{ByteSize, codec};
use tiergrid_golden::hex;

use crate::apply::Audience;
use crate::catalog::Type;
use crate::change::Edit;
use crate::command::{Command, Operation, WriteReply};
use crate::driver::ScanMode;
use crate::engine::Engine;
use crate::entry::Entry;
use crate::filter::Filter;
use crate::index::IndexRow;
use crate::keys;
use crate::space::Space;
use crate::state::Head;
use crate::store::{Read, ReadReply, Store};

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

#[test]
fn commands_reads_and_replies_keep_their_bytes() {
    tiergrid_golden::check("store", &[], |samples| {
        samples.binary::<Command>("command");
        samples.binary::<Operation>("operation");
        samples.binary::<Filter>("filter");
        samples.binary::<Edit>("edit");
        samples.binary::<WriteReply>("reply");
        samples.binary::<Read>("read");
        samples.binary::<ReadReply>("reply to a read");
        samples.binary::<Type>("type");
    });
}

fn empty_store() -> (tempfile::TempDir, Arc<Store>) {
    let home = tempfile::tempdir().unwrap();
    let engine = Engine::new(ByteSize(128 << 20)).unwrap();
    let settings = serde_json::from_str(r#"{"storage": {"driver": "memory"}}"#).unwrap();
    let space = Space::new(&engine, "s".parse().unwrap(), &settings).unwrap();
    let store = Store::create(&space, &home.path().join("store")).unwrap();
    (home, store)
}

fn rows(store: &Store) -> Rows {
    let mut rows = Rows::new();
    let mut keep = |key: &[u8], value: &[u8]| Ok(rows.insert(key.to_vec(), value.to_vec()).is_none());
    store.snapshot().unwrap().0.scan(&keys::all(), ScanMode::Forward, &mut keep).unwrap();
    rows
}

/// The row's bytes, and below them what they decode to.
fn describe(key: &[u8], value: &[u8]) -> String {
    let stored = Bytes::copy_from_slice(value);
    let identity = |identity| serde_json::json!(keys::decode_identity(identity).unwrap());
    let decoded = match key[0] {
        b'e' => {
            let Entry { header, document } = Entry::decode(&stored).unwrap();
            serde_json::json!([identity(keys::identity(key)), header, str::from_utf8(&document).unwrap()])
        }
        b'h' => serde_json::json!(Head::decode(Some(stored)).unwrap()),
        b'i' => {
            let row = IndexRow::decode(key, value).unwrap();
            let copies: Vec<_> = row.spans().map(|span| str::from_utf8(&row.copied[span]).unwrap()).collect();
            serde_json::json!([identity(row.identity), row.header.version, copies])
        }
        b'k' => serde_json::json!(codec::decode::<(u64, WriteReply)>(value).unwrap()),
        b'l' => {
            let (time, entry) = keys::split_timer(key).unwrap();
            serde_json::json!([time, identity(keys::identity(entry))])
        }
        b't' => serde_json::json!(codec::decode::<Type>(value).unwrap().entries),
        other => panic!("the table {:?} is new: decode its rows here", char::from(other)),
    };
    format!("{} {} {}\n  {decoded}", char::from(key[0]), hex(&key[1..]), hex(value))
}

#[test]
fn commands_leave_the_same_rows() {
    tiergrid_golden::check("rows", &["tiergrid_"], |samples| {
        let (_home, store) = empty_store();
        let mut index = 0;
        samples.derived("commands in turn", |command: Command| {
            let before = rows(&store);
            index += 1;
            store.apply([(index, command, Audience::Subscribers)], b"m").unwrap();
            let after = rows(&store);
            let gone = before.keys().filter(|key| !after.contains_key(*key));
            let gone = gone.map(|key| format!("{} {} is deleted", char::from(key[0]), hex(&key[1..])));
            let written = after.iter().filter(|(key, value)| before.get(*key) != Some(value));
            Vec::from_iter(written.map(|(key, value)| describe(key, value)).chain(gone)).join("\n")
        });
        // Replicas of different builds compare their digests.
        samples.derived("digest after those", |command: Command| {
            let digest_snapshot = store
                .apply([(index + 1, command, Audience::Subscribers)], b"m")
                .unwrap()
                .remove(0)
                .digest_snapshot
                .unwrap();
            format!("{:032x}", digest_snapshot.digest(|| true).unwrap().unwrap())
        });
        samples.derived("stream", |command: Command| {
            let (_from_home, from) = empty_store();
            let (_to_home, to) = empty_store();
            from.apply([(1, command, Audience::Subscribers)], b"m").unwrap();
            let chunk = from.export().unwrap().next_chunk().unwrap().unwrap();
            let mut import = to.import();
            import.write_chunk(&chunk).unwrap();
            to.install_import(import).unwrap();
            assert_eq!(rows(&to), rows(&from));
            hex(&chunk)
        });
    });
}
