//! One connection's loop: draw keys, send, check the answer, record the time.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tiergrid_api::json::excerpt;
use tiergrid_api::{Consistency, PartitionCount};

use super::http::{Access, Address, Connection, Reply};
use super::report::{Fault, Tally};
use super::workload::{Workload, id};

const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// How long the last requests may take after the run's end.
const GRACE: Duration = Duration::from_secs(15);
/// So many keys of other nodes in a row mean that this node has none, and any key will do.
const DRAWS_MAX: usize = 1000;

/// What all connections share.
pub struct Plan {
    pub workload: Workload,
    /// `/v1/spaces/{space}/types/{type}`.
    pub path: String,
    pub partitions: PartitionCount,
    /// Where each partition's requests go.
    pub addresses: Vec<Address>,
    /// Whether those are the partitions' primaries.
    pub direct: bool,
    pub access: Access,
    pub read_percent: u8,
    pub batch: usize,
    pub consistency: Consistency,
    pub seed: u64,
    pub measure_from: Instant,
    pub end: Instant,
}

pub struct Driver<'a> {
    plan: &'a Plan,
    rng: SmallRng,
    /// The index of this connection's address.
    home: usize,
    /// Whether each partition's primary is there.
    local: Vec<bool>,
    /// The query string of a read.
    query: String,
    keys: Vec<u32>,
    body: Vec<u8>,
}

impl<'a> Driver<'a> {
    pub fn new(plan: &'a Plan, number: usize) -> Self {
        let home = number % plan.addresses.len();
        let default = plan.consistency == Consistency::default();
        Self {
            plan,
            rng: SmallRng::seed_from_u64(plan.seed.wrapping_add(1 + number as u64)),
            home,
            local: plan.addresses.iter().map(|address| *address == plan.addresses[home]).collect(),
            query: if default {
                String::new()
            } else {
                format!("?consistency={}", plan.consistency.as_str())
            },
            keys: Vec::new(),
            body: Vec::new(),
        }
    }

    pub async fn run(mut self, tally: &RefCell<Tally>) {
        let give_up = self.plan.end + GRACE;
        if tokio::time::timeout_at(give_up.into(), self.keep_sending(tally)).await.is_err() {
            tally.borrow_mut().fail(Fault::Error("a request was never answered".to_owned()));
        }
    }

    async fn keep_sending(&mut self, tally: &RefCell<Tally>) {
        let plan = self.plan;
        // A connection whose node has gone moves on to another.
        for address in plan.addresses.iter().cycle().skip(self.home) {
            let sending = async {
                let mut connection = Connection::open(address, &plan.access).await?;
                let mut began = Instant::now();
                while began < plan.end {
                    let read = self.rng.random_range(0..100) < plan.read_percent;
                    let verdict = self.request(&mut connection, read).await?;
                    let ended = Instant::now();
                    match verdict {
                        Ok(()) if ended < plan.measure_from => {}
                        Ok(()) => tally.borrow_mut().record(read, ended - began, ended < plan.end),
                        Err(fault) => tally.borrow_mut().fail(fault),
                    }
                    began = ended;
                }
                std::io::Result::Ok(())
            };
            let Err(error) = sending.await else { return };
            tally.borrow_mut().fail(Fault::Error(error.to_string()));
            tokio::time::sleep(RECONNECT_PAUSE).await;
            if Instant::now() >= plan.end {
                return;
            }
        }
    }

    fn draw(&mut self) -> u32 {
        let plan = self.plan;
        let is_local = |key: &u32| {
            let id = id(*key);
            !plan.direct
                || self.local
                    [plan.partitions.partition_of_text(str::from_utf8(&id).unwrap_or_default()).index()]
        };
        let local = (0..DRAWS_MAX).map(|_| plan.workload.draw(&mut self.rng)).find(is_local);
        local.unwrap_or_else(|| plan.workload.draw(&mut self.rng))
    }

    async fn request(
        &mut self,
        connection: &mut Connection,
        read: bool,
    ) -> std::io::Result<Result<(), Fault>> {
        let Plan { workload, path, batch, .. } = self.plan;
        self.keys.clear();
        self.body.clear();
        for _ in 0..*batch {
            let key = self.draw();
            self.keys.push(key);
            if !read {
                workload.write_document(&id(key), &mut self.rng, &mut self.body);
                self.body.extend((*batch > 1).then_some(b'\n'));
            } else if *batch > 1 {
                self.body.extend_from_slice(if self.body.is_empty() { b"{\"ids\":[\"" } else { b"\",\"" });
                self.body.extend_from_slice(&id(key));
            }
        }
        let path = path.as_bytes();
        let query = self.query.as_bytes();
        let key = self.keys[0];
        Ok(match (read, *batch > 1) {
            (true, false) => {
                let floor = (self.plan.consistency != Consistency::Any).then(|| workload.floor(key));
                let reply = connection.exchange("GET", &[path, b"/entries/", &id(key), query], b"").await?;
                judge(&reply, || {
                    Workload::after_document(reply.body, &id(key)) == Some(b"") && reply.version >= floor
                })
            }
            (false, false) => {
                let reply = connection.exchange("PUT", &[path, b"/entries/", &id(key)], &self.body).await?;
                judge(&reply, || {
                    reply.version.inspect(|version| workload.acknowledge(key, *version)).is_some()
                })
            }
            (true, true) => {
                self.body.extend_from_slice(b"\"]}");
                let reply = connection.exchange("POST", &[path, b"/get", query], &self.body).await?;
                judge(&reply, || Workload::holds_documents(reply.body, &self.keys))
            }
            (false, true) => {
                #[derive(serde::Deserialize)]
                struct Written {
                    written: usize,
                }
                let reply = connection.exchange("POST", &[path, b"/entries"], &self.body).await?;
                judge(&reply, || {
                    serde_json::from_slice(reply.body).is_ok_and(|Written { written }| written == *batch)
                })
            }
        })
    }
}

fn judge(reply: &Reply<'_>, is_right: impl Fn() -> bool) -> Result<(), Fault> {
    let described = || format!("{} {}", reply.status, excerpt(&String::from_utf8_lossy(reply.body)));
    match reply.status {
        200 | 201 if is_right() => Ok(()),
        200 | 201 | 404 => Err(Fault::Wrong(described())),
        _ => Err(Fault::Error(described())),
    }
}
