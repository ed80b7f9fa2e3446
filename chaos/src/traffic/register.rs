//! Registers that are read, written, and compared and set.
//!
//! Every node has its own reader for each partition, so that a deposed primary is sure to be asked.

use std::cell::Cell;

use futures_util::future::join_all;
use rand::RngExt;
use serde_json::json;
use tiergrid_api::{Consistency, Version};

use super::{Client, Traffic};
use crate::history::{Action, Outcome};
use crate::http::{Request, entry_path};

const WRITERS: u64 = 4;
/// Each unknown outcome doubles the checker's work, so a register with this many is given up for a fresh one.
const UNKNOWNS_MAX: u32 = 5;

/// The register in use in one partition.
struct Slot {
    register: Cell<u64>,
    unknowns: Cell<u32>,
    last_seen: Cell<Option<(u64, Version)>>,
}

pub async fn run<'a>(traffic: &Traffic<'_>, client: impl Fn(u64) -> Client<'a>) {
    let count = traffic.partitions;
    let next_in = |slot: usize, after: u64| {
        (after + 1..).find(|id| count.partition_of_text(&id.to_string()).index() == slot).expect("ids spread")
    };
    let fresh = |slot| Slot { register: next_in(slot, 0).into(), unknowns: 0.into(), last_seen: None.into() };
    let slots: Vec<_> = (0..count.ids().len()).map(fresh).collect();

    let nodes = traffic.cluster.nodes.len();
    let read = async |node: usize, slot: &Slot, mut client: Client<'a>| {
        while client.pace(45 * nodes as u64).await {
            let by_quorum = client.random.random_bool(0.3) && !traffic.writes_are_paused();
            let consistency = if by_quorum { Consistency::Quorum } else { Consistency::Lease };
            if !traffic.cluster.nodes[node].is_started() {
                continue;
            }
            let register = slot.register.get();
            let path = format!("{}?consistency={}", entry_path("register", register), consistency.as_str());
            let completion = client.send_to(node, &Request::get(path)).await;
            let value = completion.response.body["value"].as_u64();
            let version = completion.response.version;
            client.record(&completion, Action::ReadRegister { register, consistency, value, version });
            if completion.response.is_done() && slot.register.get() == register {
                slot.last_seen.set(value.zip(version));
            }
        }
    };
    let write = async |mut client: Client<'a>| {
        while client.pace(80).await {
            if traffic.writes_are_paused() {
                continue;
            }
            let index = client.random.random_range(0..slots.len());
            let compares = client.random.random_bool(0.5);
            let slot = &slots[index];
            let value = client.unique_id();
            let register = slot.register.get();
            let seen = slot.last_seen.get().filter(|_| compares);
            let mut request = Request::put(entry_path("register", register), json!({"value": value}));
            if let Some((_, version)) = seen {
                request = request.if_match(version);
            }
            let completion = client.send(request).await;
            let expected = seen.map(|(value, _)| value);
            let version = completion.response.version;
            client.record(&completion, Action::WriteRegister { register, expected, value, version });
            if completion.response.outcome == Outcome::Unknown && slot.register.get() == register {
                slot.unknowns.update(|count| (count + 1) % UNKNOWNS_MAX);
                if slot.unknowns.get() == 0 {
                    slot.register.set(next_in(index, register));
                    slot.last_seen.set(None);
                }
            }
        }
    };
    let readers = (0..nodes).flat_map(|node| slots.iter().map(move |slot| (node, slot))).zip(WRITERS..);
    tokio::join!(
        join_all(readers.map(|((node, slot), number)| read(node, slot, client(number)))),
        join_all((0..WRITERS).map(|number| write(client(number))))
    );
}
