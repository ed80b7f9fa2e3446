//! A set whose elements are each added once, without retries, and of which some are removed again.

use std::time::Duration;

use futures_util::future::join_all;
use rand::RngExt;
use serde_json::json;

use super::Client;
use super::client::Completion;
use crate::history::{Action, Listing};
use crate::http::{Request, entry_path, type_path};

pub async fn run<'a>(client: impl Fn(u64) -> Client<'a>) {
    let tried = join_all((0..3).map(|number| add_and_remove(client(number)))).await.concat();
    let client = client(0);
    let elements = |completion: &Completion| -> Vec<u64> {
        completion.entries().filter_map(|entry| entry["value"]["element"].as_u64()).collect()
    };
    let queried = client.read_all("set", json!({})).await;
    client.record(&queried, Action::List { by: Listing::Query, elements: elements(&queried) });

    let mut found = Vec::new();
    let mut chunks = tried.chunks(1000).peekable();
    while let Some(ids) = chunks.next() {
        let request =
            Request::post(type_path("set", "/get"), json!({"ids": ids})).timeout(Duration::from_secs(10));
        let completion = client.send_with_retries(&request).await;
        found.extend(elements(&completion));
        if !completion.response.is_done() || chunks.peek().is_none() {
            return client.record(&completion, Action::List { by: Listing::Gets, elements: found });
        }
    }
}

/// Returns every element that it tried to add.
async fn add_and_remove(mut client: Client<'_>) -> Vec<u64> {
    let mut tried = Vec::new();
    let mut present = Vec::new();
    while client.pace(80).await {
        let removes = client.random.random_bool(0.2);
        let pick = client.random.random::<u32>() as usize;
        if removes && !present.is_empty() {
            let element = present.swap_remove(pick % present.len());
            let completion = client.send(Request::delete(entry_path("set", element))).await;
            client.record(&completion, Action::Remove { element });
            continue;
        }
        let element = client.unique_id();
        let request = Request::put(entry_path("set", element), json!({"element": element}))
            .header("if-none-match", "*");
        let completion = client.send(request).await;
        client.record(&completion, Action::Add { element });
        tried.push(element);
        present.extend(completion.response.is_done().then_some(element));
    }
    tried
}
