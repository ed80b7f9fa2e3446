//! Entries with a lease, which are looked for until well after it should have ended.

use std::collections::VecDeque;
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use super::Client;
use crate::history::Action;
use crate::http::{Request, entry_path};

const SECONDS: u64 = 10;
const WATCHED_FOR: Duration = Duration::from_secs(2 * SECONDS);
const GRANT_INTERVAL: Duration = Duration::from_secs(2);

pub async fn run(mut client: Client<'_>) {
    let mut watched = VecDeque::<(u64, Instant)>::new();
    while client.pace_at_any_load(300).await {
        if watched.back().is_none_or(|(_, granted)| granted.elapsed() > GRANT_INTERVAL) {
            let entry = client.unique_id();
            let path = format!("{}?lease={SECONDS}s", entry_path("leased", entry));
            client.record(
                &client.send(Request::put(path, json!({}))).await,
                Action::Grant { entry, seconds: SECONDS },
            );
            watched.push_back((entry, Instant::now()));
        }
        watched.retain(|(_, granted)| granted.elapsed() < WATCHED_FOR);
        for &(entry, _) in &watched {
            client.record(
                &client.send(Request::get(entry_path("leased", entry))).await,
                Action::Look { entry },
            );
        }
    }
}
