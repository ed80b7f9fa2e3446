//! Following a type's events in all partitions.
//!
//! A subscription asks each partition for its next events, and asks again only when the client has taken the
//! last. So a slow client holds one small page a partition, and nothing waits for it.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesUnordered, iter};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tiergrid_api::{Consistency, ErrorCode, PartitionId, Problem, RoutingValue, TypeName, Version, codec};
use tiergrid_cluster::SpaceId;
use tiergrid_cluster::coordinator::Space;
use tiergrid_store::Filter;
use tokio::sync::OwnedSemaphorePermit;

use super::resolved_type::ResolvedType;
use super::router::unexpected_reply;
use super::{FAN_OUT, Grid, RequestOptions, TypePath};
use crate::replica::{Event, EventPage, EventQuery, ReplicaCall, ReplicaReply};

/// How many streams a node serves at once.
pub(super) const SUBSCRIPTIONS_MAX: usize = 1024;
/// What one subscription's pages may come to, besides one large event.
const PAGES_BYTES: usize = 512 << 10;
const PAGE_BYTES_MIN: usize = 2 << 10;
const POSITION_FORMAT: u8 = 1;

/// The last event that was delivered or skipped in each partition.
#[derive(Clone)]
pub struct StreamPosition {
    pub(super) space: SpaceId,
    pub(super) delivered: Vec<Version>,
}

impl StreamPosition {
    /// The text of an event's id.
    pub fn id(&self) -> String {
        URL_SAFE_NO_PAD.encode(codec::encode(&(POSITION_FORMAT, self.space, &self.delivered)))
    }

    pub(super) fn parse(id: &str) -> Option<Self> {
        let (format, space, delivered) =
            codec::decode::<(u8, _, _)>(&URL_SAFE_NO_PAD.decode(id).ok()?).ok()?;
        (format == POSITION_FORMAT).then_some(Self { space, delivered })
    }
}

/// What a subscription asks of every partition.
struct EventFetcher {
    grid: Arc<Grid>,
    space: Arc<Space>,
    type_name: TypeName,
    routing: Option<RoutingValue>,
    filter: Arc<Filter>,
    options: RequestOptions,
}

pub struct Subscription {
    fetcher: Arc<EventFetcher>,
    position: StreamPosition,
    fetches: FuturesUnordered<LocalBoxFuture<'static, (PartitionId, Result<EventPage, Problem>)>>,
    _slot: OwnedSemaphorePermit,
}

fn gone(cause: &str) -> Problem {
    Problem::new(
        ErrorCode::EventsGone,
        format!("{cause}: subscribe again without Last-Event-ID, and then read the entries afresh"),
    )
}

impl EventFetcher {
    async fn fetch(
        &self,
        partition: PartitionId,
        after: Option<Version>,
        bytes_max: usize,
    ) -> Result<EventPage, Problem> {
        let grid = &self.grid;
        let type_name = self.type_name.clone();
        let filter = self.filter.clone();
        let query = EventQuery {
            type_name,
            routing: self.routing.clone(),
            filter,
            after,
            bytes_max,
            consistency: Consistency::Lease,
        };
        let space = grid
            .cluster
            .space(&self.space.name)
            .filter(|now| now.id == self.space.id)
            .unwrap_or(self.space.clone());
        let ask_primary = async |query: EventQuery| match grid
            .router
            .call(&space, partition, &ReplicaCall::Events(query), self.options.deadline())
            .await?
            .value
        {
            ReplicaReply::Events(page) => Ok(page.ok()),
            _ => Err(unexpected_reply()),
        };
        if let Some(page) = ask_primary(query.clone()).await? {
            return Ok(page);
        }
        // A primary that was restarted lately has a shorter history than its backups. They may also have applied more
        // than it, which no read would show yet.
        let now =
            ask_primary(EventQuery { after: None, ..query.clone() }).await?.ok_or_else(unexpected_reply)?;
        let call = ReplicaCall::Events(EventQuery { consistency: Consistency::Any, ..query });
        for replica in &space.partitions[partition.index()].replicas {
            if let Ok(ReplicaReply::Events(Ok(page))) = call
                .forward(grid.cluster.transport(), replica.node, replica.id, self.options.deadline())
                .await
                && (Some(page.upto) > after || page.next_bytes.is_some())
            {
                return Ok(page.ending_at(now.upto));
            }
        }
        Err(gone(&format!("the next events of partition {partition} are no longer kept")))
    }
}

impl Grid {
    /// Follows the events after `last_event_id`, or from now on.
    pub async fn subscribe(
        self: &Arc<Self>,
        path: &TypePath,
        routing: Option<RoutingValue>,
        filter: Filter,
        last_event_id: Option<&str>,
        options: RequestOptions,
    ) -> Result<Subscription, Problem> {
        let resumed = last_event_id.map(|id| {
            StreamPosition::parse(id).ok_or_else(|| {
                Problem::invalid("Last-Event-ID is not the id of an event: pass one on unchanged")
            })
        });
        let resumed = resumed.transpose()?;
        let slot = self.subscriptions.clone().try_acquire_owned().map_err(|_| {
            Problem::new(
                ErrorCode::Overloaded,
                format!("this node serves {SUBSCRIPTIONS_MAX} event streams already: use another"),
            )
        })?;
        let space = self.space(&path.space, options.deadline()).await?;
        let partitions = space.partition_count().ids();
        let place = async |target: &ResolvedType| {
            Ok(routing.as_ref().map(|value| target.partition_of_routing(value)).transpose()?)
        };
        let only = self.with_type(path, options.deadline(), place).await?;
        let fetcher = Arc::new(EventFetcher {
            grid: self.clone(),
            space,
            type_name: path.name.clone(),
            routing,
            filter: Arc::new(filter),
            options,
        });
        let starts =
            iter(partitions.clone()).map(|partition| fetcher.fetch(partition, None, 0)).buffered(FAN_OUT);
        let now = StreamPosition {
            space: fetcher.space.id,
            delivered: starts.map_ok(|page| page.upto).try_collect().await?,
        };
        let position = resumed.unwrap_or_else(|| now.clone());
        if position.space != now.space
            || position.delivered.len() != now.delivered.len()
            || position.delivered.iter().zip(&now.delivered).any(|(at, last)| at > last)
        {
            return Err(gone("the event is of another space, or of one that was dropped"));
        }
        let partitions = partitions.filter(|partition| only.is_none_or(|only| only == *partition));
        // Whether the stream can be resumed must be known before its status is sent.
        let behind = partitions
            .clone()
            .filter(|partition| position.delivered[partition.index()] < now.delivered[partition.index()]);
        let checks = iter(behind)
            .map(|partition| fetcher.fetch(partition, Some(position.delivered[partition.index()]), 0));
        checks.buffer_unordered(FAN_OUT).try_for_each(async |_| Ok(())).await?;
        let mut subscription =
            Subscription { fetcher, position, fetches: FuturesUnordered::new(), _slot: slot };
        partitions.for_each(|partition| subscription.start_fetch(partition));
        Ok(subscription)
    }
}

impl Subscription {
    pub fn position(&self) -> &StreamPosition {
        &self.position
    }

    fn start_fetch(&mut self, partition: PartitionId) {
        let fetcher = self.fetcher.clone();
        let after = Some(self.position.delivered[partition.index()]);
        let bytes_max = (PAGES_BYTES / self.position.delivered.len()).max(PAGE_BYTES_MIN);
        let fetch = async move {
            // While the client was slow this future was not polled, and may have timed out for that reason alone.
            let page = match fetcher.fetch(partition, after, bytes_max).await {
                Err(problem) if problem.code.is_transient() => {
                    fetcher.fetch(partition, after, bytes_max).await
                }
                page => page,
            };
            (partition, page)
        };
        self.fetches.push(fetch.boxed_local());
    }

    /// Waits for a partition's next page, which may be empty. Dropping the future loses nothing.
    pub async fn next_page(&mut self) -> (PartitionId, Result<EventPage, Problem>) {
        self.fetches.next().await.expect("every partition is always being asked")
    }

    /// Gives each event of a page to `deliver` with the position after it, and asks for the next page.
    pub async fn deliver_page(
        &mut self,
        partition: PartitionId,
        mut page: EventPage,
        mut deliver: impl FnMut(&Event, &StreamPosition),
    ) -> Result<(), Problem> {
        // Large events are fetched here, one at a time, so that the partitions cannot each send one at once.
        if let (true, Some(bytes)) = (page.events.is_empty(), page.next_bytes) {
            page = self.fetcher.fetch(partition, Some(page.upto), bytes).await?;
        }
        for event in &page.events {
            self.position.delivered[partition.index()] = event.number;
            deliver(event, &self.position);
        }
        self.position.delivered[partition.index()] = page.upto;
        self.start_fetch(partition);
        Ok(())
    }
}
