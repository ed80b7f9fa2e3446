// A queue that loses no job: one that fails comes back when its hold ends, and is tried again.
//
// With `tiergrid dev` running: cargo run -p tiergrid-client --example work_queue

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tiergrid_client::{Client, Envelope, Result};

#[derive(Serialize, Deserialize)]
struct Email {
    to: String,
}

pub async fn run(url: &str) -> Result<()> {
    let space = Client::connect([url]).await?.space("example-queue");
    space.create().await?;
    let outbox = space.of::<Email>("email");
    let emails: Vec<_> = (1..=20).map(|n| Email { to: format!("user{n}@example.com") }).collect();
    outbox.put_all(&emails).await?;

    let mail_server_is_busy = AtomicBool::new(true);
    let send = async |email: Envelope<Email>| {
        if mail_server_is_busy.swap(false, Ordering::Relaxed) {
            println!("could not write to {}; it will come back", email.value.to);
            return Err("busy");
        }
        println!("wrote to {}", email.value.to);
        Ok(())
    };
    // A service would stop on a signal instead.
    let all_sent = async {
        while outbox.query().count().await.ok() != Some(0) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let worker =
        outbox.query().worker(Duration::from_secs(1)).concurrency(4).on_error(|error| eprintln!("{error}"));
    println!("{:?}", worker.run_until(all_sent, send).await?);
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    run(&std::env::var("TIERGRID_URL").unwrap_or("http://127.0.0.1:7400".into())).await
}
