// Follows the hot readings of a sensor as they are written, and as their leases end.
//
// With `tiergrid dev` running: cargo run -p tiergrid-client --example live_feed

use std::time::Duration;

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use tiergrid_client::{Client, EventKind, Result};

#[derive(Serialize, Deserialize)]
struct Reading {
    celsius: f64,
}

pub async fn run(url: &str) -> Result<()> {
    let space = Client::connect([url]).await?.space("example-feed");
    space.create().await?;
    let readings = space.of::<Reading>("reading");
    let mut hot = readings.filter("celsius > ?").bind(30).events().await?;

    for celsius in [21.5, 34.0, 28.0, 41.5] {
        readings.put("boiler", &Reading { celsius }).lease(Duration::from_secs(1)).await?;
    }
    while let Some(event) = hot.try_next().await? {
        if event.kind == EventKind::Expire {
            println!("{} has gone quiet", event.entry.id);
            break;
        }
        println!("{} is at {} °C", event.entry.id, event.entry.value.celsius);
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    run(&std::env::var("TIERGRID_URL").unwrap_or("http://127.0.0.1:7400".into())).await
}
