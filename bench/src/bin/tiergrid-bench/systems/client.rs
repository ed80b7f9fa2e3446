//! Tiergrid through the client crate, with many tasks that each make one call at a time.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::value::RawValue;
use tiergrid_bench::tally::Figures;
use tiergrid_bench::workload::{Id, Mix, RequestKind, is_document};
use tiergrid_client::{Client, Entries};

use super::tiergrid::Tiergrid;
use super::{PIPELINE_DEPTH, System};
use crate::load::{self, fresh_workload};
use crate::processes::Process;

pub struct ClientCrate<'a> {
    grid: &'a Tiergrid,
    entries: Entries<Box<RawValue>>,
}

impl<'a> ClientCrate<'a> {
    pub async fn connect(grid: &'a Tiergrid) -> Result<Self> {
        Ok(Self { grid, entries: Client::connect(&grid.urls).await?.space("bench").of("bench") })
    }
}

impl System for ClientCrate<'_> {
    fn processes(&self) -> Vec<Process> {
        self.grid.processes()
    }

    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures> {
        let workload = fresh_workload(mix);
        let generators =
            (0..PIPELINE_DEPTH * usize::from(mix.connections)).map(|task| workload.generator(task));
        load::run(generators, duration, 1, async |generator| {
            let kind = generator.next_kind();
            let id = Id::of(generator.next_key());
            let key = id.as_str();
            if kind == RequestKind::Read {
                let found =
                    self.entries.get(key).await?.with_context(|| format!("entry {key} is missing"))?;
                let json = found.value.get();
                ensure!(is_document(json.as_bytes(), id) && json.len() == mix.value_size, "{key} is {json}");
            } else {
                let document = RawValue::from_string(String::from_utf8(generator.document(id))?)?;
                self.entries.put(key, &document).await?;
            }
            Ok(kind)
        })
        .await
    }
}
