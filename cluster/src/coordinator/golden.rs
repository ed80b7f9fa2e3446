//! The bytes of the metadata, of the calls between coordinators and hosts, and of a node's own files.

use tiergrid_api::{Cause, ClusterEventKind, Finding, Problem, Severity};

use super::disk::NodeFile;
use super::disk::mapping::Mapping;
use super::metadata::{Metadata, Outcome, Proposal, machine};
use super::rpc::{CoordinatorCall, HostCall, MemberStatus, NodeReport, ProbeReply, RefillRefusal};
use crate::replication::lineage::LineageFile;
use crate::{Revision, files, journal};

#[test]
fn the_metadata_and_its_commands_keep_their_bytes() {
    tiergrid_golden::check("metadata", &[], |samples| {
        samples.json::<Proposal>("proposal");
        samples.json::<Metadata>("metadata");
        samples.derived("metadata.bin", |(applied_state, metadata): (String, Metadata)| {
            let bytes = machine::encode(applied_state.as_bytes(), &metadata);
            let (applied_state, metadata) = machine::decode(&bytes).unwrap();
            assert_eq!(machine::encode(&applied_state, &metadata), bytes);
            bytes.escape_ascii().to_string()
        });
    });
}

#[test]
fn calls_keep_their_bytes() {
    tiergrid_golden::check(
        "coordinator",
        &["tiergrid_cluster::coordinator::metadata::command::Command"],
        |samples| {
            samples.json::<CoordinatorCall>("call");
            samples.json::<ProbeReply>("reply to Probe");
            samples.derived("reply to Probe of version 1", |reply: ProbeReply| {
                serde_json::to_string(&reply).unwrap()
            });
            samples.json::<Result<(), Problem>>("reply to Join");
            samples.json::<Option<(Outcome, Revision)>>("reply to Submit");
            samples.json::<Option<Revision>>("reply to Confirm");
            samples.json::<Option<MemberStatus>>("reply to Reach");
            samples.json::<Vec<Finding>>("reply to Findings");
            samples.json::<Vec<Severity>>("severities");
            samples.json::<Vec<Cause>>("causes");
            samples.json::<journal::Entry>("journal entry");
            samples.json::<Vec<ClusterEventKind>>("kinds of event");
            samples.json::<Result<NodeFile, RefillRefusal>>("reply to Replace");

            samples.binary::<HostCall>("host call");
            samples.binary::<NodeReport>("reply to Report");
            samples.binary::<Result<(), Problem>>("reply to CheckPaths");

            samples.json_file::<NodeFile>("node.json", files::load, files::save);
            samples.json_file::<LineageFile>("lineage.json", files::load, files::save);
            samples.json_file::<Mapping>("mapping file", files::load, files::save);
        },
    );
}
