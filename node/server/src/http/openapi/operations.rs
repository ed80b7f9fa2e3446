//! What each operation takes and gives.

use serde_json::json;
use tiergrid_api::schema::Document;
use tiergrid_api::{BackupPage, BackupRequest, RecoveryReport, RecoveryRequest, RestoreRequest};
use tiergrid_api::{BatchReply, BatchRequest, BulkReply, Change, ClusterMetrics, ClusterView, CountReply};
use tiergrid_api::{ClusterEvents, HealthView, TypeView, VerifyReply, WriteReply};
use tiergrid_api::{Declaration, GetReply, GetRequest, LeaseRequest, Page, PartitionList, QueryRequest};
use tiergrid_api::{Relocation, RowsReply, SpaceSettings, TransactionReply, TransactionRequest, TypeList};

use super::parameters::*;
use super::schemas::{Refer, Schemas};
use super::spec::{Call, ETAG, JSON, SERVED_BY, TIER};
use crate::metrics;
use crate::operation::Operation;

const DOCUMENTS: Refer = |schemas| json!({"type": "array", "items": schemas.of::<Document>()});
const SPACES: Refer = |schemas| json!({"type": "object", "required": ["spaces"], "properties": {"spaces": {"type": "array", "items": schemas.of_space()}}});
const JSON_PATCH: Refer = |_| {
    let verbs = ["add", "remove", "replace", "move", "copy", "test"];
    let text = json!({"type": "string"});
    let properties = json!({"op": {"enum": verbs}, "path": text, "from": text, "value": {}});
    json!({"type": "array", "items": {"type": "object", "required": ["op", "path"], "properties": properties}})
};

/// A call that asks the partitions.
fn read(summary: &'static str) -> Call {
    Call::new(summary).takes(&[CONSISTENCY]).fails(&[413, 429, 503, 507])
}

/// A call that goes through a log.
fn write(summary: &'static str) -> Call {
    Call::new(summary).takes(&[KEY]).fails(&[409, 413, 429, 503, 504, 507])
}

fn write_entry(summary: &'static str) -> Call {
    write(summary)
        .takes(&[ENTRY, ID, ROUTING, IF_MATCH, IF_NONE_MATCH])
        .headers(&[ETAG, SERVED_BY])
        .fails(&[412])
}

pub fn describe(operation: Operation) -> Call {
    match operation {
        Operation::GetEntry => read("Get an entry")
            .takes(&[ENTRY, ID, ROUTING])
            .gives::<Document>(200, "The document as it was stored.")
            .headers(&[ETAG, TIER, SERVED_BY]),
        Operation::PutEntry => write_entry("Store an entry")
            .takes(&[LEASE])
            .body::<Document>()
            .such_as(json!({"city": "Oslo", "total": 9.5})).gives::<WriteReply>(200, "It replaced one.")
            .gives::<WriteReply>(201, "It is new."),
        Operation::DeleteEntry => {
            write_entry("Take an entry").gives::<Document>(200, "The document that it had.")
        }
        Operation::PatchEntry => write_entry("Patch an entry by RFC 7396 or RFC 6902")
            .body::<Document>()
            .body_as("application/json-patch+json", JSON_PATCH)
            .such_as(json!({"city": "Lima", "tags": null})).gives::<Document>(200, "The new document."),
        Operation::ChangeEntry => write_entry("Change fields of an entry")
            .body::<Change>()
            .such_as(json!({"increment": {"total": 5}, "append": {"tags": "paid"}})).gives::<Document>(200, "The new document."),
        Operation::RenewLease => write_entry("Renew an entry's lease")
            .body::<LeaseRequest>()
            .such_as(json!({"lease": "1h"})).gives::<WriteReply>(200, "It is renewed."),
        Operation::RemoveLease => {
            write_entry("Remove an entry's time limit").gives::<WriteReply>(200, "It has none now.")
        }
        Operation::WriteMany => write("Store many entries")
            .takes(&[LEASE])
            .body_as(JSON, DOCUMENTS)
            .body_as("application/x-ndjson", TEXT)
            .such_as(json!([{"id": 1001, "total": 20}, {"id": 1002, "total": 35}])).gives::<BulkReply>(200, "All were written.")
            .gives::<BulkReply>(207, "Only some were written."),
        Operation::GetMany => read("Get many entries by their ids")
            .body::<GetRequest>()
            .such_as(json!({"ids": [1, "2", "missing"]})).gives::<GetReply<Document>>(200, "The entries.")
            .headers(&[SERVED_BY]),
        Operation::Batch => write("Do independent writes and deletes")
            .body::<BatchRequest<Document>>()
            .such_as(json!({"operations": [{"op": "write", "type": "order", "id": 1003, "value": {"total": 8}}]})).gives::<BatchReply<Document>>(200, "How each ended.")
            .headers(&[SERVED_BY]),
        Operation::Transaction => write(
            "Do all of some operations in one partition, or none; to change anything takes the role `write`",
        )
        .body::<TransactionRequest>()
        .such_as(json!({"operations": [{"op": "get", "type": "order", "id": 1}]})).gives::<TransactionReply<Document>>(200, "All happened.")
        .headers(&[SERVED_BY])
        .fails(&[412]),

        Operation::Read => read("Read the entries that match")
            .optional_body::<QueryRequest>()
            .such_as(json!({"where": "total > ?", "params": [100], "order_by": ["-total"], "limit": 3, "explain": true})).gives::<Page<Document>>(200, "A page."),
        Operation::Take => write("Take entries that match")
            .optional_body::<QueryRequest>()
            .such_as(json!({"template": {"city": "Oslo"}, "hold": "30s"})).gives::<Page<Document>>(200, "What was taken."),
        Operation::Count => read("Count the entries that match")
            .optional_body::<QueryRequest>()
            .such_as(json!({"where": "city IN ('Lima', 'Oslo')"})).gives::<CountReply>(200, "How many match."),
        Operation::Aggregate => read("Group and aggregate the entries that match")
            .body::<QueryRequest>()
            .such_as(json!({"group_by": ["city"], "aggregates": {"orders": "count(*)", "mean": "avg(total)"}})).gives::<RowsReply<Document>>(200, "A row for each group."),
        Operation::Clear => write("Remove the entries that match")
            .optional_body::<QueryRequest>()
            .such_as(json!({"where": "total = 0"})).gives::<CountReply>(200, "How many were removed."),
        Operation::Change => write("Change the entries that match")
            .body::<QueryRequest>()
            .such_as(json!({"template": {"city": "Oslo"}, "change": {"set": {"open": false}}})).gives::<CountReply>(200, "How many were changed."),
        Operation::Events => Call::new("Follow the changes of a type")
            .takes(&[WHERE, PARAMS, TEMPLATE, ROUTING, LAST_EVENT_ID])
            .gives_as(
                200,
                "The events `write`, `update`, `take` and `expire`, each with an envelope.",
                "text/event-stream",
                TEXT,
            )
            .fails(&[410, 413, 429, 503]),

        Operation::ListTypes => read("List a space's types").gives::<TypeList>(200, "The types."),
        Operation::DescribeType => read("Describe a type").gives::<TypeView>(200, "The type."),
        Operation::DeclareType => write("Declare a type's id, routing and indexes")
            .takes(&[IF_REVISION])
            .fails(&[412])
            .optional_body::<Declaration>()
            .such_as(json!({"id": "id", "indexes": [{"fields": ["city", "total"]}]})).gives::<TypeView>(200, "The type. Its new indexes may still be building."),
        Operation::ListSpaces => {
            Call::new("List the spaces").gives_as(200, "The spaces.", JSON, SPACES).fails(&[503])
        }
        Operation::DescribeSpace => {
            Call::new("Describe a space").gives_as(200, "The space.", JSON, Schemas::of_space).fails(&[503])
        }
        Operation::PutSpace => write("Create a space, or change its settings")
            .optional_body::<SpaceSettings>()
            .such_as(json!({"partitions": 8, "cache": {"size": 10000}})).gives_as(200, "It existed.", JSON, Schemas::of_space)
            .gives_as(201, "It is new, and can serve.", JSON, Schemas::of_space),
        Operation::DropSpace => write("Drop a space with its entries").ends(200, "It is gone."),
        Operation::ListPartitions => Call::new("List a space's partitions with their replicas")
            .gives::<PartitionList>(200, "The partitions.")
            .fails(&[503]),
        Operation::Relocate => write("Move a replica to another node")
            .takes(&[PARTITION])
            .body::<Relocation>()
            .such_as(json!({"from": "n1", "to": "n4"})).ends(202, "The move has begun."),
        Operation::Verify => Call::new("Compare the contents of a space's replicas")
            .gives::<VerifyReply>(200, "Whether they are the same.")
            .fails(&[429, 503, 504, 507]),

        Operation::Backup => Call::new("Read a page of a partition's backup")
            .takes(&[PARTITION])
            .optional_body::<BackupRequest>()
            .such_as(json!({})).gives::<BackupPage>(200, "A page.")
            .fails(&[409, 410, 503, 507]),
        Operation::Restore => {
            write("Write entries from a backup").body::<RestoreRequest>().such_as(json!({"entries": [{"type": "order", "id": 1004, "document": "{}"}]})).ends(200, "All were written.")
        }
        Operation::BeginRestore => write("Create a space that serves no client until its restore is finished")
            .takes(&[RESTORE])
            .optional_body::<SpaceSettings>()
            .such_as(json!({"partitions": 8})).ends(201, "It is new, and takes this restore's calls."),
        Operation::FinishRestore => write("Open a restored space to clients").takes(&[RESTORE]).ends(200, "It serves."),

        Operation::Recover => Call::new("Go on without nodes that are lost for good")
            .body::<RecoveryRequest>()
            .gives::<RecoveryReport>(200, "What may be missing.")
            .fails(&[404, 409, 503, 504]),
        Operation::DescribeCluster => Call::new("List the nodes").gives::<ClusterView>(200, "The cluster."),
        Operation::ClusterHealth => Call::new("Tell whether every partition can take writes, and what is wrong")
            .gives::<HealthView>(200, "The health, good or bad."),
        Operation::ClusterEvents => {
            Call::new("List what has happened to the cluster").gives::<ClusterEvents>(200, "The latest events.")
        }
        Operation::ClusterMetrics => Call::new("Get the metrics of every node")
            .takes(&[NAMES])
            .gives::<ClusterMetrics>(200, "The metrics of the nodes that answered.")
            .fails(&[503]),
        Operation::Drain => {
            write("Move all replicas off a node").takes(&[NODE]).ends(202, "The drain has begun.")
        }
        Operation::CancelDrain => {
            write("End a drain").takes(&[NODE]).ends(202, "The node takes replicas again.")
        }
        Operation::Forget => write("Forget a node that is drained or down")
            .takes(&[NODE])
            .ends(200, "It can never join again."),

        Operation::Health => Call::new("Tell whether the process lives").ends(200, "It does."),
        Operation::Readiness => {
            Call::new("Tell whether all of the node's replicas serve, so that another node may be restarted")
                .ends(200, "They do.")
                .fails(&[503])
        }
        Operation::Traffic => {
            Call::new("Tell whether the node should be sent requests").takes(&[AFTER]).ends(200, "It should.").fails(&[503])
        }
        Operation::Metrics => Call::new("Get this node's metrics")
            .gives_as(200, "Prometheus text.", metrics::CONTENT_TYPE, TEXT)
            .fails(&[503]),
        Operation::OpenApi => Call::new("Describe the API").ends(200, "This document."),
        Operation::Console => Call::new("Open the web console").gives_as(200, "Its page.", "text/html", TEXT),
        Operation::ConsoleFile => {
            Call::new("Get a file of the web console").takes(&[FILE]).gives_as(200, "The file.", "*/*", TEXT)
        }
    }
}
