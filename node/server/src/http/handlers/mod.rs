//! The handlers, one function for each operation. They run after the caller has been authorised.

mod archive;
mod batch;
mod changes;
mod cluster;
mod console;
mod entries;
mod envelope;
mod events;
mod metrics;
mod openapi;
mod probes;
mod queries;
mod spaces;
mod transactions;
mod validate;

use super::reply::HandlerResult;
use super::request::{Request, name};
use super::route::Route;
use crate::grid::SweepKind;
use crate::operation::Operation;

pub async fn dispatch(request: Request<'_>, route: Route<'_>) -> HandlerResult {
    match route.operation {
        Operation::GetEntry => entries::get(request, &route.type_path()?, route.item).await,
        Operation::PutEntry => entries::put(request, &route.type_path()?, route.item).await,
        Operation::DeleteEntry => entries::delete(request, &route.type_path()?, route.item).await,
        // The other handlers' futures are boxed, so that they do not enlarge the future of every request.
        _ => Box::pin(dispatch_cold(request, route)).await,
    }
}

async fn dispatch_cold(request: Request<'_>, route: Route<'_>) -> HandlerResult {
    let Route { operation, space, item, .. } = route;
    match operation {
        Operation::GetEntry | Operation::PutEntry | Operation::DeleteEntry => {
            unreachable!("`dispatch` has run it")
        }
        Operation::PatchEntry => changes::patch(request, &route.type_path()?, item).await,
        Operation::ChangeEntry => changes::change(request, &route.type_path()?, item).await,
        Operation::RenewLease => changes::renew_lease(request, &route.type_path()?, item).await,
        Operation::RemoveLease => changes::remove_lease(request, &route.type_path()?, item).await,
        Operation::WriteMany => entries::write_many(request, &route.type_path()?).await,
        Operation::GetMany => entries::get_many(request, &route.type_path()?).await,
        Operation::Batch => batch::run(request, name(space)?).await,
        Operation::Transaction => transactions::run(request, name(space)?).await,
        Operation::Read => queries::read(request, &route.type_path()?).await,
        Operation::Take => queries::take(request, &route.type_path()?).await,
        Operation::Count => queries::count(request, &route.type_path()?).await,
        Operation::Aggregate => queries::aggregate(request, &route.type_path()?).await,
        Operation::Clear => queries::sweep(request, &route.type_path()?, SweepKind::Clear).await,
        Operation::Change => queries::sweep(request, &route.type_path()?, SweepKind::Change).await,
        Operation::Events => events::subscribe(request, &route.type_path()?).await,
        Operation::ListTypes => spaces::list_types(request, name(space)?).await,
        Operation::DescribeType => spaces::describe_type(request, &route.type_path()?).await,
        Operation::DeclareType => spaces::declare(request, &route.type_path()?).await,
        Operation::ListSpaces => spaces::list(request).await,
        Operation::DescribeSpace => spaces::describe(request, name(space)?).await,
        Operation::PutSpace => spaces::put(request, name(space)?).await,
        Operation::DropSpace => spaces::drop(request, name(space)?).await,
        Operation::ListPartitions => cluster::partitions(request, name(space)?).await,
        Operation::Relocate => cluster::relocate(request, name(space)?, item).await,
        Operation::Verify => spaces::verify(request, name(space)?).await,
        Operation::Backup => archive::page(request, name(space)?, item).await,
        Operation::Restore => archive::restore(request, name(space)?).await,
        Operation::BeginRestore => archive::begin_restore(request, name(space)?, name(item)?).await,
        Operation::FinishRestore => archive::finish_restore(request, name(space)?, name(item)?).await,
        Operation::DescribeCluster => cluster::describe(request).await,
        Operation::ClusterHealth => cluster::health(request).await,
        Operation::ClusterEvents => cluster::events(request).await,
        Operation::ClusterMetrics => metrics::of_cluster(request).await,
        Operation::Drain => cluster::drain(request, name(item)?, true).await,
        Operation::CancelDrain => cluster::drain(request, name(item)?, false).await,
        Operation::Forget => cluster::forget(request, name(item)?).await,
        Operation::Recover => archive::recover(request).await,
        Operation::Health => probes::liveness(request).await,
        Operation::Readiness => probes::readiness(request).await,
        Operation::Traffic => probes::traffic(request).await,
        Operation::Metrics => metrics::show(request).await,
        Operation::OpenApi => openapi::show(request).await,
        Operation::Console | Operation::ConsoleFile => console::file(request, item).await,
    }
}
