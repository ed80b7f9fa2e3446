//! The generated sample space, and commands to try on it.

use std::fs;
use std::path::Path;

use anyhow::Result;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tiergrid_client::Client;

const SPACE: &str = "sample";
const TYPE: &str = "order";
const ORDERS: u32 = 1000;
/// Records that the sample was made, so that what the user changed or dropped stays so.
const MARKER: &str = "sample-made";

/// Makes the sample unless it was made before. Returns whether its space exists.
pub async fn make_once(client: Client, data: &Path) -> Result<bool> {
    if data.join(MARKER).exists() {
        return Ok(client.spaces().await?.iter().any(|space| space.name.as_str() == SPACE));
    }
    let space = client.space(SPACE);
    space.create().await?;
    let orders = space.of::<Value>(TYPE);
    orders.declare().id("id").await?;
    let mut random = StdRng::seed_from_u64(1);
    let documents: Vec<_> = (1..=ORDERS).map(|id| order(id, &mut random)).collect();
    orders.put_all(&documents).await?;
    fs::write(data.join(MARKER), "")?;
    Ok(true)
}

fn order(id: u32, random: &mut StdRng) -> Value {
    let (product, cents) = *[("kettle", 3450), ("lamp", 2199), ("mug", 875), ("rug", 12900), ("stool", 4525)]
        .choose(random)
        .expect("there are products");
    let quantity = random.random_range(1..=5);
    json!({
        "id": id,
        "customer": format!("c{}", random.random_range(1..=50)),
        "city": (["Accra", "Lima", "Osaka", "Oslo", "Perth", "Quebec"].choose(random)),
        "product": product,
        "quantity": quantity,
        "total": f64::from(cents * quantity) / 100.0,
        "open": random.random_bool(0.2),
    })
}

/// Commands to paste, which go to different nodes to show that any will do.
pub fn commands(curl: &str, urls: &[String], has_sample: bool) -> String {
    let space = |node: usize| format!("{}/v1/spaces/{SPACE}", urls[node % urls.len()]);
    let orders = |node| format!("{}/types/{TYPE}", space(node));
    let first = if has_sample {
        format!("{}/entries/1", orders(0))
    } else {
        format!("-X PUT {} -d '{{}}'", space(0))
    };
    [
        first,
        format!(r#"-X PUT {}/entries/1001 -d '{{"id":1001,"city":"Oslo","total":9.5}}'"#, orders(1)),
        format!(r#"{}/read -d '{{"limit":3}}'"#, orders(2)),
        format!("{}/v1/cluster", urls[0]),
    ]
    .map(|command| format!("  {curl} {command}\n"))
    .concat()
}
