//! Accounts in one partition. A client reads them all, then moves money in a transaction if two are unchanged.

use anyhow::Result;
use futures_util::future::join_all;
use rand::RngExt;
use serde_json::{Value, json};

use super::Client;
use crate::cluster::Cluster;
use crate::history::{ACCOUNTS, Action, OPENING_BALANCE};
use crate::http::{Request, SPACE, type_path};

const BRANCH: &str = "main";

fn account(id: impl Into<Value>, balance: i64) -> Value {
    json!({"id": id.into(), "branch": BRANCH, "balance": balance})
}

pub async fn prepare(cluster: &Cluster<'_>) -> Result<()> {
    cluster
        .admin_call::<Value>(Request::put(type_path("account", ""), json!({"id": "id", "routing": "branch"})))
        .await?;
    let accounts = (0..ACCOUNTS).map(|id| account(id, OPENING_BALANCE)).collect();
    cluster
        .admin_call::<Value>(Request::post(type_path("account", "/entries"), accounts).with_idempotency_key())
        .await
        .map(drop)
}

pub async fn run<'a>(client: impl Fn(u64) -> Client<'a>) {
    join_all((0..2).map(|number| transfer(client(number)))).await;
}

async fn transfer(mut client: Client<'_>) {
    while client.pace(150).await {
        let from = client.random.random_range(0..ACCOUNTS);
        let amount = client.random.random_range(1..=20);
        let to = (from + client.random.random_range(1..ACCOUNTS)) % ACCOUNTS;

        let audit =
            client.send(Request::post(type_path("account", "/read"), json!({"routing": BRANCH}))).await;
        let accounts: Vec<_> = audit.entries().collect();
        let balances: Vec<_> =
            accounts.iter().filter_map(|entry| entry["value"]["balance"].as_i64()).collect();
        client.record(&audit, Action::Audit { balances: balances.clone() });
        if balances.len() != ACCOUNTS {
            continue;
        }
        let write = |index: usize, change: i64| {
            let id = &accounts[index]["id"];
            let version = &accounts[index]["version"];
            let value = account(id.clone(), balances[index] + change);
            json!({"op": "write", "type": "account", "id": id, "routing": BRANCH, "value": value, "if_version": version})
        };
        let body = json!({"operations": [write(from, -amount), write(to, amount)]});
        let completion = client.send(Request::post(format!("{SPACE}/transactions"), body)).await;
        client.record(&completion, Action::Transfer { from, to, amount });
    }
}
