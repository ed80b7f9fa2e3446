//! The bytes of forwarded calls, of what a primary logs, and of a witness's file.

use tiergrid_cluster::files;

use super::machine::Logged;
use super::witness::Progress;
use super::{Call, Forwarded, Refusal, Served};

#[test]
fn calls_and_records_keep_their_bytes() {
    tiergrid_golden::check("replica", &["tiergrid_store"], |samples| {
        samples.binary::<Logged>("logged command");
        samples.binary::<Forwarded<Call>>("forwarded call");
        samples.binary::<Result<Served, Refusal>>("reply");
        samples.json::<tiergrid_api::SavedEntry>("saved entry");
        samples.json_file::<Progress>("witness's file", files::load, files::save);
    });
}
