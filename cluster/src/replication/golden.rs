//! The bytes of Raft's messages and their replies.

use std::fs;
use std::path::Path;

use tiergrid_api::{ErrorCode, Problem};
use tiergrid_golden::hex;

use super::messages::{AppendReply, Envelope, FollowerStatus, VoteReply};
use super::record::Vote;
use super::{FileReceiver, FileSource, SnapshotSource};

#[test]
fn messages_keep_their_bytes() {
    tiergrid_golden::check("raft", &[], |samples| {
        samples.binary::<Envelope>("message");
        samples.binary::<Result<AppendReply, String>>("reply to Append");
        samples.binary::<Result<VoteReply, String>>("reply to Campaign");
        samples.binary::<Result<Vote, String>>("reply to SnapshotEnd");
        samples.binary::<Result<bool, String>>("reply to AwaitApplied");
        samples.binary::<Result<(), String>>("reply to the others");
        samples.binary::<Vec<Option<FollowerStatus>>>("reply to CoalescedHeartbeats");
        samples.binary::<Vec<bool>>("reply to Renewals");
        samples.derived("chunk of a checkpoint", |(name, contents): (String, String)| {
            let dir = tempfile::tempdir().unwrap();
            let from = dir.path().join("from");
            let to = dir.path().join("to");
            let fill = |from: &Path| {
                fs::create_dir_all(from)?;
                fs::write(from.join(&name), &contents).map(|()| Vec::new())
            };
            let chunk = FileSource::new(from, fill).unwrap().next_chunk().unwrap().unwrap();
            let mut receiver = FileReceiver::new(to).unwrap();
            receiver.write_chunk(&chunk).unwrap();
            assert_eq!(fs::read_to_string(receiver.finish().unwrap().join(name)).unwrap(), contents);
            hex(&chunk)
        });

        let mut codes = Vec::<ErrorCode>::new();
        samples.binary::<Problem>("problem");
        samples.derived("error codes", |listed: Vec<ErrorCode>| {
            codes.extend(&listed);
            hex(&tiergrid_api::codec::encode(&listed))
        });
        assert!(
            ErrorCode::ALL.iter().all(|code| codes.contains(code)),
            "add a sample with the new error code"
        );
    });
}
