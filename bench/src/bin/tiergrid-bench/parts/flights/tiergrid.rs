//! The flights in Tiergrid, over plain HTTP.

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use tiergrid_api::{CountReply, IndexState, TypeView};

use super::{Answer, Database, LOADERS, QUICK_MINUTES, Query};
use crate::processes::{Process, retry};
use crate::systems::System;
use crate::systems::tiergrid::Tiergrid;

const TYPE: &str = "/types/flight";
/// No query has so many matches.
const LIMIT: usize = 1000;

#[derive(Deserialize)]
struct Carriers {
    rows: Vec<Carrier>,
}

#[derive(Deserialize)]
struct Carrier {
    carrier: String,
    flights: i64,
    delay: f64,
}

impl Tiergrid {
    async fn post(&self, call: &str, body: String) -> Result<Bytes> {
        let reply = self.http.post(self.url(&format!("{TYPE}/{call}?timeout=60s"))).body(body).send().await?;
        let status = reply.status();
        let body = reply.bytes().await?;
        ensure!(status == 200, "`{call}` gave {status}: {}", String::from_utf8_lossy(&body));
        Ok(body)
    }
}

impl Database for Tiergrid {
    /// The HTTP client keeps a connection for each call in flight.
    type Connection = ();

    fn processes(&self) -> Vec<Process> {
        System::processes(self)
    }

    async fn load(&self, chunks: &[String]) -> Result<()> {
        let store = async |chunk: &String| self.post("entries", chunk.clone()).await.map(drop);
        stream::iter(chunks).map(Ok).try_for_each_concurrent(LOADERS, store).await?;
        let fields = [&["carrier"][..], &["dep_delay"], &["origin", "dest"], &["tailnum"]];
        let declaration = json!({ "indexes": fields.map(|fields| json!({ "fields": fields })) });
        self.http.put(self.url(TYPE)).json(&declaration).send().await?.error_for_status()?;
        retry("the indexes", async || {
            let TypeView { indexes, .. } = self.http.get(self.url(TYPE)).send().await?.json().await?;
            let ready = indexes.iter().filter(|index| index.state == IndexState::Ready).count();
            ensure!(ready == fields.len(), "{indexes:?}");
            Ok(())
        })
        .await
    }

    async fn connect(&self) -> Result<()> {
        Ok(())
    }

    async fn ask(&self, (): &(), query: &Query) -> Result<Answer> {
        let read = async |query: serde_json::Value| {
            Answer::of_documents([&self.post("read", query.to_string()).await?[..]])
        };
        match query {
            Query::Plane(name) => read(json!({ "template": { "tailnum": name }, "limit": LIMIT })).await,
            Query::Delayed(least, most) => {
                let condition = "dep_delay BETWEEN ? AND ?";
                let order = ["dep_delay"];
                read(
                    json!({ "where": condition, "params": [least, most], "order_by": order, "limit": LIMIT }),
                )
                .await
            }
            Query::Quick(distance) => {
                let query =
                    json!({ "where": "distance > ? AND air_time < ?", "params": [distance, QUICK_MINUTES] });
                let CountReply { count, .. } =
                    serde_json::from_slice(&self.post("count", query.to_string()).await?)?;
                Ok(Answer::Count(count.try_into()?))
            }
            Query::Carriers => {
                let columns = json!({ "flights": "count(*)", "delay": "avg(arr_delay)" });
                let query = json!({ "group_by": ["carrier"], "aggregates": columns });
                let Carriers { rows } =
                    serde_json::from_slice(&self.post("aggregate", query.to_string()).await?)?;
                Ok(Answer::of_carriers(rows.into_iter().map(|row| (row.carrier, row.flights, row.delay))))
            }
        }
    }
}
