//! The bytes of forwarded calls, of what a primary logs, and of a witness's file.

use tiergrid_cluster::files;

use super::machine::LoggedCommand;
use super::witness::Progress;
use super::{Forwarded, ReplicaCall, ReplicaError, ReplicaReply};

#[test]
fn calls_and_records_keep_their_bytes() {
    tiergrid_golden::check("replica", &["tiergrid_store"], |samples| {
        samples.binary::<LoggedCommand>("logged command");
        samples.binary::<Forwarded<ReplicaCall>>("forwarded call");
        samples.binary::<Result<ReplicaReply, ReplicaError>>("reply");
        samples.json::<tiergrid_api::SavedEntry>("saved entry");
        samples.json_file::<Progress>("witness's file", files::load, files::save);
    });
}
