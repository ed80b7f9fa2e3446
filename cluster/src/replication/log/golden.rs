//! The bytes of the redo log, and of the applied state that a state machine stores.

use tiergrid_golden::hex;

use super::disk::{Boundary, StoredRecord, Tag, key};
use crate::replication::record::{AppliedState, Vote, from_stored, to_stored};

#[test]
fn the_log_keeps_its_bytes() {
    tiergrid_golden::check("log", &[], |samples| {
        samples.encoded::<StoredRecord>("record", to_stored, from_stored);
        samples.encoded::<Vote>("vote", to_stored, from_stored);
        samples.encoded::<Boundary>("last purged record", to_stored, from_stored);
        samples.encoded::<AppliedState>("applied state", to_stored, from_stored);
        samples.derived("keys", |(replica, index)| {
            let line = |tag| {
                let name = match tag {
                    Tag::Vote => "vote",
                    Tag::Purged => "purged",
                    Tag::Record => "record",
                    Tag::End => "end",
                };
                format!("{name} {}", hex(&key(replica, tag, index)))
            };
            [Tag::Vote, Tag::Purged, Tag::Record, Tag::End].map(line).join("\n")
        });
    });
}
