//! The audit log: administrative calls and refused requests.

use std::sync::LazyLock;

use actix_web::dev::RequestHead;
use actix_web::http::StatusCode;
use tiergrid_api::json::excerpt;
use tiergrid_api::{ClusterEvent, ClusterEventKind, Problem};
use tiergrid_cluster::coordinator::Cluster;
use tiergrid_cluster::replication::Throttle;
use tracing::{info, warn};

use super::caller::Caller;
use crate::operation::Operation;
use crate::security::Role;

/// Enough for a path with two names of the maximum length.
const PATH_BYTES_MAX: usize = 192;

/// An administrative call in progress. It is logged on drop, so a call whose client disconnects is logged too.
pub struct Audit<'a> {
    operation: Operation,
    head: &'a RequestHead,
    caller: Caller<'a>,
    pub status: Option<StatusCode>,
}

fn is_administrative(operation: Operation) -> bool {
    operation.role() == Some(Role::Admin) || operation == Operation::DeclareType
}

/// The path to log. The query is left out, since it may hold users' data.
fn path(head: &RequestHead) -> &str {
    let path = head.uri.path();
    &path[..path.floor_char_boundary(PATH_BYTES_MAX)]
}

impl<'a> Audit<'a> {
    pub fn begin(operation: Operation, head: &'a RequestHead, caller: Caller<'a>) -> Option<Self> {
        is_administrative(operation).then(|| Self { operation, head, caller, status: None })
    }
}

impl Drop for Audit<'_> {
    fn drop(&mut self) {
        static PAGES: LazyLock<Throttle> = LazyLock::new(Default::default);
        // A backup or a restore is thousands of calls.
        let is_page = matches!(self.operation, Operation::Backup | Operation::Restore)
            && self.status.is_some_and(|status| status.is_success());
        let Some(skipped) = (if is_page { PAGES.admit() } else { Some(0) }) else { return };
        info!(
            target: "tiergrid::audit",
            operation = self.operation.name(),
            path = path(self.head),
            token = self.caller.name(),
            from = self.head.peer_addr.map(tracing::field::display),
            status = self.status.map(|status| status.as_u16()),
            abandoned = self.status.is_none().then_some(true),
            skipped = (skipped > 0).then_some(skipped),
            "administrative call"
        );
    }
}

/// Records a cluster event for a request that was refused for lack of memory. `space` is the raw path segment.
pub fn record_memory_shortage(cluster: &Cluster, space: &str, problem: &Problem) {
    let detail = format!("a request was refused: {}", problem.detail);
    let mut event = ClusterEvent::new(ClusterEventKind::MemoryShort, detail).on(&cluster.me().name);
    event.space = space.parse().ok().filter(|name| cluster.space(name).is_some());
    cluster.journal().record_throttled(event);
}

pub fn log_refusal(head: &RequestHead, caller: Caller<'_>, problem: &Problem) {
    /// One for callers without a token and one for those with, so that the former cannot suppress the latter's lines.
    static THROTTLES: LazyLock<[Throttle; 2]> = LazyLock::new(Default::default);
    if let Some(skipped) = THROTTLES[usize::from(caller.name().is_some())].admit() {
        warn!(
            target: "tiergrid::audit",
            method = &*excerpt(head.method.as_str()),
            path = path(head),
            token = caller.name(),
            from = head.peer_addr.map(tracing::field::display),
            reason = problem.detail,
            skipped = (skipped > 0).then_some(skipped),
            "request refused"
        );
    }
}
