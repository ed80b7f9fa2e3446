//! `GET /metrics`: this node's statistics in the OpenMetrics text that Prometheus reads.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use tiergrid_store::SpaceStats;

use super::operation::Operation;
use super::reply::Reply;
use super::request::Request;
use crate::grid::Grid;
use crate::host::Host;

type Labels = Vec<(&'static str, String)>;

/// The metrics at one moment: name, kind, help and samples.
#[derive(Debug, Default)]
struct Sheet(Vec<Family>);

#[derive(Debug)]
struct Family {
    name: &'static str,
    kind: MetricType,
    help: &'static str,
    samples: Vec<(Labels, f64)>,
}

impl Sheet {
    fn add(
        &mut self,
        name: &'static str,
        kind: MetricType,
        help: &'static str,
        samples: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.0.push(Family { name, kind, help, samples: samples.into_iter().collect() });
    }

    fn one(&mut self, name: &'static str, kind: MetricType, help: &'static str, value: f64) {
        self.add(name, kind, help, [(Vec::new(), value)]);
    }

    fn memory(&mut self, host: &Host) {
        let engine = &host.surroundings().engine;
        let usage = engine.usage();
        let parts = [
            ("entry_cache", usage.entry_cache),
            ("block_cache", usage.block_cache),
            ("memtables", usage.memtables),
            ("off_heap", usage.off_heap),
            ("other", usage.other),
        ];
        self.one("memory_budget_bytes", Gauge, "The process's budget", engine.settings().size.0 as f64);
        self.add(
            "memory_bytes",
            Gauge,
            "Memory in use, by part",
            parts.map(|(part, bytes)| (vec![("part", part.to_owned())], bytes as f64)),
        );
    }

    fn off_heap(&mut self, host: &Host) {
        let engine = &host.surroundings().engine;
        let (arena, max) = (engine.off_heap(), engine.off_heap_max());
        let sizes = [
            ("off_heap_max_bytes", "The most that the arena may hold", max),
            ("off_heap_held_bytes", "Taken from the system", arena.held_bytes),
            ("off_heap_used_bytes", "In blocks that hold something", arena.used_bytes),
            ("off_heap_live_bytes", "The keys and values themselves", arena.live_bytes),
            ("off_heap_free_bytes", "The maximum less what is used", max.saturating_sub(arena.used_bytes)),
            ("off_heap_metadata_bytes", "The arena's bookkeeping", arena.metadata_bytes),
            ("off_heap_objects", "Records in the arena", arena.objects),
            ("off_heap_fragments", "Partly free slabs, and runs of free ones", arena.fragments),
            (
                "off_heap_largest_fragment_bytes",
                "The longest run of free slabs",
                arena.largest_fragment_bytes,
            ),
        ];
        sizes.into_iter().for_each(|(name, help, value)| self.one(name, Gauge, help, value as f64));
        self.one(
            "off_heap_fragmentation_ratio",
            Gauge,
            "The part of what is held that lies unused",
            arena.held_bytes.saturating_sub(arena.used_bytes) as f64 / arena.held_bytes.max(1) as f64,
        );
        self.one("off_heap_reads", Counter, "Records read", arena.reads as f64);
        self.one(
            "off_heap_defragmentations",
            Counter,
            "Passes of defragmentation",
            arena.defragmentations as f64,
        );
        self.one(
            "off_heap_defragmentation_seconds",
            Counter,
            "Time spent on them",
            arena.defragmentation_time.as_secs_f64(),
        );
    }

    fn spaces(&mut self, host: &Host) {
        let spaces: Vec<_> = host
            .surroundings()
            .spaces
            .all()
            .iter()
            .map(|space| (space.name().to_string(), space.stats()))
            .collect();
        let mut each = |name, kind, help, value: fn(&SpaceStats) -> f64| {
            self.add(
                name,
                kind,
                help,
                spaces.iter().map(|(space, stats)| (vec![("space", space.clone())], value(stats))),
            );
        };
        each("cache_entries", Gauge, "Entries in the cache", |stats| stats.cache_entries as f64);
        each("cache_bytes", Gauge, "Their size", |stats| stats.cache_bytes as f64);
        each("cache_hits", Counter, "Gets that the cache answered", |stats| stats.hits as f64);
        each("cache_misses", Counter, "Gets of an entry that it did not have", |stats| stats.misses as f64);
        each("cache_hot_misses", Counter, "Misses of an entry that a hot rule matches", |stats| {
            stats.hot_misses as f64
        });
        each("cache_evictions", Counter, "Entries dropped for room", |stats| stats.evictions as f64);
        each("space_off_heap_bytes", Gauge, "What a space has in the arena", |stats| {
            stats.off_heap_bytes as f64
        });
        let by_type = spaces.iter().flat_map(|(space, stats)| {
            stats.off_heap_cache_bytes.iter().map(|(name, bytes)| {
                (vec![("space", space.clone()), ("type", name.to_string())], *bytes as f64)
            })
        });
        self.add("off_heap_cache_bytes", Gauge, "The off-heap cache", by_type);
    }

    fn replicas(&mut self, host: &Arc<Host>) {
        let replicas = host.replicas();
        self.one("replicas", Gauge, "Replicas that run here", replicas.len() as f64);
        self.one(
            "primaries",
            Gauge,
            "Those that serve as primary",
            replicas.iter().filter(|replica| replica.holds_lease()).count() as f64,
        );
    }
}

impl Collector for Sheet {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        for Family { name, kind, help, samples } in &self.0 {
            let mut family = out.encode_descriptor(name, help, None, *kind)?;
            for (labels, value) in samples {
                // Names of spaces and types hold nothing that a label would have to escape.
                let encode = |sample: &mut MetricEncoder| match kind {
                    Counter => sample.encode_counter::<Labels, _, f64>(value, None),
                    _ => sample.encode_gauge(value),
                };
                if labels.is_empty() {
                    encode(&mut family)?
                } else {
                    encode(&mut family.encode_family(labels)?)?
                }
            }
        }
        Ok(())
    }
}

/// Called after each request, with no operation if it named none.
pub fn observe(_: Option<Operation>, _: StatusCode, _: Duration) {}

/// Called once, before any request.
pub fn start(_: &Arc<Grid>) {}

pub async fn of_cluster(_: Request<'_>) -> Reply {
    Err(tiergrid_api::Problem::new(tiergrid_api::ErrorCode::NotFound, "ask each node for /metrics"))
}

pub async fn show(mut request: Request<'_>) -> Reply {
    request.accept(&[])?;
    let (mut sheet, host) = (Sheet::default(), &request.grid.host);
    sheet.memory(host);
    sheet.off_heap(host);
    sheet.spaces(host);
    sheet.replicas(host);
    let (mut registry, mut body) = (Registry::with_prefix("tiergrid"), String::new());
    registry.register_collector(Box::new(sheet));
    text::encode(&mut body, &registry).expect("a string takes any text");
    Ok(HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(body))
}
