//! The table of routes. Routing, authorisation, request metrics and the API's description all come from it.

use crate::security::RequiredAccess::{self, AnyToken, Cluster, Open, Space};
use crate::security::Role::{self, Admin, Read, Write};

macro_rules! operations {
    ($($variant:ident = $name:literal, $method:literal, $path:expr, $access:expr;)+) => {
        /// A method on a path. `operation as usize` is its index in [`Self::ALL`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Operation { $($variant,)+ }

        impl Operation {
            pub const ALL: &[Self] = &[$(Self::$variant,)+];

            /// Its name in metrics, logs and the API's description, which never changes.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            pub fn method(self) -> &'static str {
                match self { $(Self::$variant => $method,)+ }
            }

            /// The path, with `{placeholders}`.
            pub fn path(self) -> &'static str {
                match self { $(Self::$variant => $path,)+ }
            }

            pub fn access(self) -> RequiredAccess {
                match self { $(Self::$variant => $access,)+ }
            }
        }
    };
}

macro_rules! of_space {
    ($rest:literal) => {
        concat!("/v1/spaces/{space}", $rest)
    };
}

macro_rules! of_type {
    ($rest:literal) => {
        concat!("/v1/spaces/{space}/types/{type}", $rest)
    };
}

// Rows are tried in this order, so the most frequent come first.
operations! {
    GetEntry = "get_entry", "GET", of_type!("/entries/{id}"), Space(Read);
    PutEntry = "put_entry", "PUT", of_type!("/entries/{id}"), Space(Write);
    DeleteEntry = "delete_entry", "DELETE", of_type!("/entries/{id}"), Space(Write);
    PatchEntry = "patch_entry", "PATCH", of_type!("/entries/{id}"), Space(Write);
    ChangeEntry = "change_entry", "POST", of_type!("/entries/{id}/change"), Space(Write);
    RenewLease = "renew_lease", "PUT", of_type!("/entries/{id}/lease"), Space(Write);
    RemoveLease = "remove_lease", "DELETE", of_type!("/entries/{id}/lease"), Space(Write);
    WriteMany = "write_many", "POST", of_type!("/entries"), Space(Write);
    GetMany = "get_many", "POST", of_type!("/get"), Space(Read);
    Batch = "batch", "POST", of_space!("/batch"), Space(Write);
    // A transaction that changes anything needs `write`, which its handler checks.
    Transaction = "transaction", "POST", of_space!("/transactions"), Space(Read);
    Read = "read", "POST", of_type!("/read"), Space(Read);
    Take = "take", "POST", of_type!("/take"), Space(Write);
    Count = "count", "POST", of_type!("/count"), Space(Read);
    Aggregate = "aggregate", "POST", of_type!("/aggregate"), Space(Read);
    Clear = "clear", "POST", of_type!("/clear"), Space(Write);
    Change = "change", "POST", of_type!("/change"), Space(Write);
    Events = "events", "GET", of_type!("/events"), Space(Read);

    ListTypes = "list_types", "GET", of_space!("/types"), Space(Read);
    DescribeType = "describe_type", "GET", of_type!(""), Space(Read);
    DeclareType = "declare_type", "PUT", of_type!(""), Space(Write);
    ListSpaces = "list_spaces", "GET", "/v1/spaces", AnyToken;
    DescribeSpace = "describe_space", "GET", of_space!(""), Space(Read);
    PutSpace = "put_space", "PUT", of_space!(""), Space(Admin);
    DropSpace = "drop_space", "DELETE", of_space!(""), Space(Admin);
    ListPartitions = "list_partitions", "GET", of_space!("/partitions"), Space(Read);
    Relocate = "relocate", "POST", of_space!("/partitions/{id}/relocate"), Space(Admin);
    Verify = "verify", "POST", of_space!("/verify"), Space(Admin);
    Backup = "backup", "POST", of_space!("/partitions/{id}/backup"), Space(Admin);
    Restore = "restore", "POST", of_space!("/restore"), Space(Admin);
    BeginRestore = "begin_restore", "PUT", of_space!("/restore/{name}"), Space(Admin);
    FinishRestore = "finish_restore", "POST", of_space!("/restore/{name}/finish"), Space(Admin);

    DescribeCluster = "describe_cluster", "GET", "/v1/cluster", AnyToken;
    ClusterHealth = "cluster_health", "GET", "/v1/cluster/health", AnyToken;
    ClusterEvents = "cluster_events", "GET", "/v1/cluster/events", Cluster(Read);
    ClusterMetrics = "cluster_metrics", "GET", "/v1/cluster/metrics", Cluster(Read);
    Drain = "drain", "POST", "/v1/cluster/nodes/{name}/drain", Cluster(Admin);
    CancelDrain = "cancel_drain", "DELETE", "/v1/cluster/nodes/{name}/drain", Cluster(Admin);
    Forget = "forget", "DELETE", "/v1/cluster/nodes/{name}", Cluster(Admin);
    Recover = "recover", "POST", "/v1/cluster/recover", Cluster(Admin);

    Health = "health", "GET", "/healthz", Open;
    Readiness = "readiness", "GET", "/readyz", Open;
    Traffic = "traffic", "GET", "/trafficz", Open;
    Metrics = "metrics", "GET", "/metrics", Cluster(Read);
    OpenApi = "openapi", "GET", "/openapi.json", Open;
    Console = "console", "GET", "/console", Open;
    ConsoleFile = "console_file", "GET", "/console/{file}", Open;
}

impl Operation {
    /// The lowest role that it needs. `None` if it needs no token.
    pub fn role(self) -> Option<Role> {
        self.access().role()
    }

    /// Whether its response may be replaced by an error when memory is short. A transaction may have written, and
    /// metrics are most needed at such a time.
    pub(crate) fn is_refusable_read(self) -> bool {
        self.role() <= Some(Read) && !matches!(self, Self::Transaction | Self::Metrics)
    }
}
