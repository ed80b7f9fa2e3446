//! The parameters, body and responses of each operation.

use serde_json::json;
use tiergrid_api::schema::Document;
use tiergrid_api::{BackupPage, BackupRequest, RecoveryReport, RecoveryRequest, RestoreRequest};
use tiergrid_api::{BatchReply, BatchRequest, BulkReply, Change, ClusterMetrics, ClusterView, CountReply};
use tiergrid_api::{ClusterEvents, HealthView, TypeView, VerifyReply, WriteReply};
use tiergrid_api::{Declaration, GetReply, GetRequest, LeaseRequest, Page, PartitionList, QueryRequest};
use tiergrid_api::{Relocation, RowsReply, SpaceSettings, TransactionReply, TransactionRequest, TypeList};

use super::parameters::*;
use super::schemas::{SchemaFn, Schemas};
use super::spec::{ETAG, JSON, OperationSpec, SERVED_BY, TIER};
use crate::metrics;
use crate::operation::Operation;

const DOCUMENTS: SchemaFn = |schemas| json!({"type": "array", "items": schemas.of::<Document>()});
const SPACES: SchemaFn = |schemas| json!({"type": "object", "required": ["spaces"], "properties": {"spaces": {"type": "array", "items": schemas.of_space()}}});
const JSON_PATCH: SchemaFn = |_| {
    let verbs = ["add", "remove", "replace", "move", "copy", "test"];
    let text = json!({"type": "string"});
    let properties = json!({"op": {"enum": verbs}, "path": text, "from": text, "value": {}});
    json!({"type": "array", "items": {"type": "object", "required": ["op", "path"], "properties": properties}})
};

/// The common part of the operations that read from partitions.
fn read(summary: &'static str) -> OperationSpec {
    OperationSpec::new(summary).parameters(&[CONSISTENCY]).errors(&[413, 429, 503, 507])
}

/// The common part of the operations that go through a Raft log.
fn write(summary: &'static str) -> OperationSpec {
    OperationSpec::new(summary).parameters(&[KEY]).errors(&[409, 413, 429, 503, 504, 507])
}

fn write_entry(summary: &'static str) -> OperationSpec {
    write(summary)
        .parameters(&[ENTRY, ID, ROUTING, IF_MATCH, IF_NONE_MATCH])
        .headers(&[ETAG, SERVED_BY])
        .errors(&[412])
}

pub fn describe(operation: Operation) -> OperationSpec {
    match operation {
        Operation::GetEntry => read("Get an entry")
            .parameters(&[ENTRY, ID, ROUTING])
            .response::<Document>(200, "The document as it was stored.")
            .headers(&[ETAG, TIER, SERVED_BY]),
        Operation::PutEntry => write_entry("Store an entry")
            .parameters(&[LEASE])
            .body::<Document>()
            .example(json!({"city": "Oslo", "total": 9.5})).response::<WriteReply>(200, "It replaced one.")
            .response::<WriteReply>(201, "It is new."),
        Operation::DeleteEntry => {
            write_entry("Take an entry").response::<Document>(200, "The document that it had.")
        }
        Operation::PatchEntry => write_entry("Patch an entry by RFC 7396 or RFC 6902")
            .body::<Document>()
            .body_as("application/json-patch+json", JSON_PATCH)
            .example(json!({"city": "Lima", "tags": null})).response::<Document>(200, "The new document."),
        Operation::ChangeEntry => write_entry("Change fields of an entry")
            .body::<Change>()
            .example(json!({"increment": {"total": 5}, "append": {"tags": "paid"}})).response::<Document>(200, "The new document."),
        Operation::RenewLease => write_entry("Renew an entry's lease")
            .body::<LeaseRequest>()
            .example(json!({"lease": "1h"})).response::<WriteReply>(200, "It is renewed."),
        Operation::RemoveLease => {
            write_entry("Remove an entry's time limit").response::<WriteReply>(200, "It has none now.")
        }
        Operation::WriteMany => write("Store many entries")
            .parameters(&[LEASE])
            .body_as(JSON, DOCUMENTS)
            .body_as("application/x-ndjson", TEXT)
            .example(json!([{"id": 1001, "total": 20}, {"id": 1002, "total": 35}])).response::<BulkReply>(200, "All were written.")
            .response::<BulkReply>(207, "Only some were written."),
        Operation::GetMany => read("Get many entries by their ids")
            .body::<GetRequest>()
            .example(json!({"ids": [1, "2", "missing"]})).response::<GetReply<Document>>(200, "The entries.")
            .headers(&[SERVED_BY]),
        Operation::Batch => write("Do independent writes and deletes")
            .body::<BatchRequest<Document>>()
            .example(json!({"operations": [{"op": "write", "type": "order", "id": 1003, "value": {"total": 8}}]})).response::<BatchReply<Document>>(200, "How each ended.")
            .headers(&[SERVED_BY]),
        Operation::Transaction => write(
            "Do all of some operations in one partition, or none; to change anything takes the role `write`",
        )
        .body::<TransactionRequest>()
        .example(json!({"operations": [{"op": "get", "type": "order", "id": 1}]})).response::<TransactionReply<Document>>(200, "All happened.")
        .headers(&[SERVED_BY])
        .errors(&[412]),

        Operation::Read => read("Read the entries that match")
            .optional_body::<QueryRequest>()
            .example(json!({"where": "total > ?", "params": [100], "order_by": ["-total"], "limit": 3, "explain": true})).response::<Page<Document>>(200, "A page."),
        Operation::Take => write("Take entries that match")
            .optional_body::<QueryRequest>()
            .example(json!({"template": {"city": "Oslo"}, "hold": "30s"})).response::<Page<Document>>(200, "What was taken."),
        Operation::Count => read("Count the entries that match")
            .optional_body::<QueryRequest>()
            .example(json!({"where": "city IN ('Lima', 'Oslo')"})).response::<CountReply>(200, "How many match."),
        Operation::Aggregate => read("Group and aggregate the entries that match")
            .body::<QueryRequest>()
            .example(json!({"group_by": ["city"], "aggregates": {"orders": "count(*)", "mean": "avg(total)"}})).response::<RowsReply<Document>>(200, "A row for each group."),
        Operation::Clear => write("Remove the entries that match")
            .optional_body::<QueryRequest>()
            .example(json!({"where": "total = 0"})).response::<CountReply>(200, "How many were removed."),
        Operation::Change => write("Change the entries that match")
            .body::<QueryRequest>()
            .example(json!({"template": {"city": "Oslo"}, "change": {"set": {"open": false}}})).response::<CountReply>(200, "How many were changed."),
        Operation::Events => OperationSpec::new("Follow the changes of a type")
            .parameters(&[WHERE, PARAMS, TEMPLATE, ROUTING, LAST_EVENT_ID])
            .response_as(
                200,
                "The events `write`, `update`, `take` and `expire`, each with an envelope.",
                "text/event-stream",
                TEXT,
            )
            .errors(&[410, 413, 429, 503]),

        Operation::ListTypes => read("List a space's types").response::<TypeList>(200, "The types."),
        Operation::DescribeType => read("Describe a type").response::<TypeView>(200, "The type."),
        Operation::DeclareType => write("Declare a type's id, routing and indexes")
            .parameters(&[IF_REVISION])
            .errors(&[412])
            .optional_body::<Declaration>()
            .example(json!({"id": "id", "indexes": [{"fields": ["city", "total"]}]})).response::<TypeView>(200, "The type. Its new indexes may still be building."),
        Operation::ListSpaces => {
            OperationSpec::new("List the spaces").response_as(200, "The spaces.", JSON, SPACES).errors(&[503])
        }
        Operation::DescribeSpace => {
            OperationSpec::new("Describe a space").response_as(200, "The space.", JSON, Schemas::of_space).errors(&[503])
        }
        Operation::PutSpace => write("Create a space, or change its settings")
            .optional_body::<SpaceSettings>()
            .example(json!({"partitions": 8, "cache": {"size": 10000}})).response_as(200, "It existed.", JSON, Schemas::of_space)
            .response_as(201, "It is new, and can serve.", JSON, Schemas::of_space),
        Operation::DropSpace => write("Drop a space with its entries").empty_response(200, "It is gone."),
        Operation::ListPartitions => OperationSpec::new("List a space's partitions with their replicas")
            .response::<PartitionList>(200, "The partitions.")
            .errors(&[503]),
        Operation::Relocate => write("Move a replica to another node")
            .parameters(&[PARTITION])
            .body::<Relocation>()
            .example(json!({"from": "n1", "to": "n4"})).empty_response(202, "The move has begun."),
        Operation::Verify => OperationSpec::new("Compare the contents of a space's replicas")
            .response::<VerifyReply>(200, "Whether they are the same.")
            .errors(&[429, 503, 504, 507]),

        Operation::Backup => OperationSpec::new("Read a page of a partition's backup")
            .parameters(&[PARTITION])
            .optional_body::<BackupRequest>()
            .example(json!({})).response::<BackupPage>(200, "A page.")
            .errors(&[409, 410, 503, 507]),
        Operation::Restore => {
            write("Write entries from a backup").body::<RestoreRequest>().example(json!({"entries": [{"type": "order", "id": 1004, "document": "{}"}]})).empty_response(200, "All were written.")
        }
        Operation::BeginRestore => write("Create a space that serves no client until its restore is finished")
            .parameters(&[RESTORE])
            .optional_body::<SpaceSettings>()
            .example(json!({"partitions": 8})).empty_response(201, "It is new, and takes this restore's calls."),
        Operation::FinishRestore => write("Open a restored space to clients").parameters(&[RESTORE]).empty_response(200, "It serves."),

        Operation::Recover => OperationSpec::new("Go on without nodes that are lost for good")
            .body::<RecoveryRequest>()
            .response::<RecoveryReport>(200, "What may be missing.")
            .errors(&[404, 409, 503, 504]),
        Operation::DescribeCluster => OperationSpec::new("List the nodes").response::<ClusterView>(200, "The cluster."),
        Operation::ClusterHealth => OperationSpec::new("Tell whether every partition can take writes, and what is wrong")
            .response::<HealthView>(200, "The health, good or bad."),
        Operation::ClusterEvents => {
            OperationSpec::new("List what has happened to the cluster").response::<ClusterEvents>(200, "The latest events.")
        }
        Operation::ClusterMetrics => OperationSpec::new("Get the metrics of every node")
            .parameters(&[NAMES])
            .response::<ClusterMetrics>(200, "The metrics of the nodes that answered.")
            .errors(&[503]),
        Operation::Drain => {
            write("Move all replicas off a node").parameters(&[NODE]).empty_response(202, "The drain has begun.")
        }
        Operation::CancelDrain => {
            write("End a drain").parameters(&[NODE]).empty_response(202, "The node takes replicas again.")
        }
        Operation::Forget => write("Forget a node that is drained or down")
            .parameters(&[NODE])
            .empty_response(200, "It can never join again."),

        Operation::Health => OperationSpec::new("Tell whether the process lives").empty_response(200, "It does."),
        Operation::Readiness => {
            OperationSpec::new("Tell whether all of the node's replicas serve, so that another node may be restarted")
                .empty_response(200, "They do.")
                .errors(&[503])
        }
        Operation::Traffic => {
            OperationSpec::new("Tell whether the node should be sent requests").parameters(&[AFTER]).empty_response(200, "It should.").errors(&[503])
        }
        Operation::Metrics => OperationSpec::new("Get this node's metrics")
            .response_as(200, "Prometheus text.", metrics::CONTENT_TYPE, TEXT)
            .errors(&[503]),
        Operation::OpenApi => OperationSpec::new("Describe the API").empty_response(200, "This document."),
        Operation::Console => OperationSpec::new("Open the web console").response_as(200, "Its page.", "text/html", TEXT),
        Operation::ConsoleFile => {
            OperationSpec::new("Get a file of the web console").parameters(&[FILE]).response_as(200, "The file.", "*/*", TEXT)
        }
    }
}
