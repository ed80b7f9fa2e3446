//! Sends a workload to Tiergrid, and checks every answer.
//!
//! It bypasses the client crate and writes HTTP straight to its sockets. Each connection has one request in flight,
//! for keys whose primary is at its other end.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tiergrid_api::json::excerpt;
use tiergrid_api::{Consistency, Version};

use crate::closed_loop::{self, Window};
use crate::dataset::Routes;
use crate::http::{Address, Connection, Response};
use crate::tally::{Fault, Outcome, Report, Tally};
use crate::workload::{Generator, Id, Mix, RequestKind, Workload, holds_documents, is_document};

const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// How long the last requests may take after the run's end.
const GRACE: Duration = Duration::from_secs(15);
/// So many keys of other nodes in a row mean that this node has none, and any key will do.
const DRAWS_MAX: usize = 1000;
/// Reads of the first so many keys are checked for staleness. Under a Zipfian distribution they are the hottest.
const KEYS_TRACKED_MAX: u32 = 1 << 20;

#[derive(Clone, Copy)]
pub struct RunOptions {
    pub warmup: Duration,
    pub duration: Duration,
    /// The threads that share the connections.
    pub threads: usize,
}

/// Runs the load on threads of its own, and blocks until it ends. Failed requests are counted in the report.
pub fn run(routes: &Routes, workload: &Workload, options: RunOptions) -> io::Result<Report> {
    let RunOptions { warmup, duration, threads } = options;
    let mix = workload.mix();
    let acknowledged = AcknowledgedVersions::new(mix.keys);
    let shared = &Shared { routes, workload, acknowledged, window: Window::after(warmup, duration) };
    let run_thread = |thread: usize| -> io::Result<Tally> {
        let tally = RefCell::default();
        let numbers = (thread..usize::from(mix.connections)).step_by(threads);
        let drivers = numbers.map(|number| Driver::new(shared, number).run(&tally));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let Ok(()) = runtime.block_on(closed_loop::join(drivers));
        Ok(tally.into_inner())
    };
    let tally = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|thread| scope.spawn(move || run_thread(thread))).collect();
        let mut tallies =
            workers.into_iter().map(|worker| worker.join().expect("a load thread does not panic"));
        tallies.try_fold(Tally::default(), |all, tally| io::Result::Ok(all.merged(tally?)))
    })?;
    Ok(tally.report(mix.batch, duration, routes.direct))
}

/// What all connections share.
struct Shared<'a> {
    routes: &'a Routes,
    workload: &'a Workload,
    acknowledged: AcknowledgedVersions,
    window: Window,
}

/// The highest version that a write of each key was acknowledged with.
struct AcknowledgedVersions(Vec<AtomicU64>);

impl AcknowledgedVersions {
    fn new(keys: u32) -> Self {
        Self((0..keys.min(KEYS_TRACKED_MAX)).map(|_| AtomicU64::new(0)).collect())
    }

    /// The oldest version that a linearizable read of the key, begun now, may give.
    fn get(&self, key: u32) -> Version {
        Version(self.0.get(key as usize).map_or(0, |version| version.load(Ordering::Relaxed)))
    }

    fn record(&self, key: u32, version: Version) {
        if let Some(highest) = self.0.get(key as usize) {
            highest.fetch_max(version.0, Ordering::Relaxed);
        }
    }
}

/// The state of one connection.
struct Driver<'a> {
    shared: &'a Shared<'a>,
    generator: Generator<'a>,
    /// The index of this connection's address.
    address_index: usize,
    /// Whether each partition's primary is at that address.
    is_local: Vec<bool>,
    /// The query string of a read.
    query: String,
    /// The keys and body of the request in flight.
    keys: Vec<u32>,
    body: Vec<u8>,
}

impl<'a> Driver<'a> {
    fn new(shared: &'a Shared<'a>, number: usize) -> Self {
        let addresses = &shared.routes.addresses;
        let address_index = number % addresses.len();
        let consistency = shared.workload.mix().consistency;
        Self {
            shared,
            generator: shared.workload.generator(number),
            address_index,
            is_local: addresses.iter().map(|address| *address == addresses[address_index]).collect(),
            query: if consistency == Consistency::default() {
                String::new()
            } else {
                format!("?consistency={}", consistency.as_str())
            },
            keys: Vec::new(),
            body: Vec::new(),
        }
    }

    /// Every failure goes to the tally, so that the other connections go on.
    async fn run(mut self, tally: &RefCell<Tally>) -> Result<(), Infallible> {
        let give_up = self.shared.window.end + GRACE;
        if tokio::time::timeout_at(give_up.into(), self.keep_sending(tally)).await.is_err() {
            tally.borrow_mut().fail(Fault::Error("a request was never answered".to_owned()));
        }
        Ok(())
    }

    async fn keep_sending(&mut self, tally: &RefCell<Tally>) {
        let shared = self.shared;
        // A connection whose node has gone moves on to another.
        for address in shared.routes.addresses.iter().cycle().skip(self.address_index) {
            let Err(error) = self.send_to(address, tally).await else { return };
            tally.borrow_mut().fail(Fault::Error(error.to_string()));
            tokio::time::sleep(RECONNECT_PAUSE).await;
            if Instant::now() >= shared.window.end {
                return;
            }
        }
    }

    async fn send_to(&mut self, address: &Address, tally: &RefCell<Tally>) -> io::Result<()> {
        let shared = self.shared;
        let mut connection = Connection::open(address, &shared.routes.credentials).await?;
        closed_loop::repeat(shared.window, tally, async || self.request(&mut connection).await).await
    }

    fn next_local_key(&mut self) -> u32 {
        let routes = self.shared.routes;
        let is_local = |key: &u32| {
            !routes.direct
                || self.is_local[routes.partitions.partition_of_text(Id::of(*key).as_str()).index()]
        };
        let local = (0..DRAWS_MAX).map(|_| self.generator.next_key()).find(is_local);
        local.unwrap_or_else(|| self.generator.next_key())
    }

    /// Draws the keys of a request, and writes its body.
    fn prepare(&mut self, kind: RequestKind, batch: usize) {
        self.keys.clear();
        self.body.clear();
        for _ in 0..batch {
            let key = self.next_local_key();
            self.keys.push(key);
            if kind == RequestKind::Write {
                self.generator.write_document(Id::of(key), &mut self.body);
                self.body.extend((batch > 1).then_some(b'\n'));
            } else if batch > 1 {
                self.body.extend_from_slice(if self.body.is_empty() { b"{\"ids\":[\"" } else { b"\",\"" });
                self.body.extend_from_slice(Id::of(key).as_bytes());
            }
        }
        if kind == RequestKind::Read && batch > 1 {
            self.body.extend_from_slice(b"\"]}");
        }
    }

    async fn request(&mut self, connection: &mut Connection) -> io::Result<Outcome> {
        let Shared { routes, workload, acknowledged, .. } = self.shared;
        let Mix { batch, consistency, .. } = *workload.mix();
        let kind = self.generator.next_kind();
        self.prepare(kind, batch);
        let path = routes.path.as_bytes();
        let query = self.query.as_bytes();
        let key = self.keys[0];
        let id = Id::of(key);
        let checked = match (kind, batch) {
            (RequestKind::Read, 1) => {
                let oldest = (consistency != Consistency::Any).then(|| acknowledged.get(key));
                let reply =
                    connection.exchange("GET", &[path, b"/entries/", id.as_bytes(), query], b"").await?;
                check(&reply, || is_document(reply.body, id) && reply.version >= oldest)
            }
            (RequestKind::Write, 1) => {
                let reply =
                    connection.exchange("PUT", &[path, b"/entries/", id.as_bytes()], &self.body).await?;
                check(&reply, || {
                    reply.version.inspect(|version| acknowledged.record(key, *version)).is_some()
                })
            }
            (RequestKind::Read, _) => {
                let reply = connection.exchange("POST", &[path, b"/get", query], &self.body).await?;
                check(&reply, || holds_documents(reply.body, &self.keys))
            }
            (RequestKind::Write, _) => {
                #[derive(serde::Deserialize)]
                struct Written {
                    written: usize,
                }
                let reply = connection.exchange("POST", &[path, b"/entries"], &self.body).await?;
                check(&reply, || {
                    serde_json::from_slice(reply.body).is_ok_and(|Written { written }| written == batch)
                })
            }
        };
        Ok(checked.map(|()| kind))
    }
}

fn check(reply: &Response<'_>, is_right: impl Fn() -> bool) -> Result<(), Fault> {
    let described = || format!("{} {}", reply.status, excerpt(&String::from_utf8_lossy(reply.body)));
    match reply.status {
        200 | 201 if is_right() => Ok(()),
        200 | 201 | 404 => Err(Fault::Wrong(described())),
        _ => Err(Fault::Error(described())),
    }
}
