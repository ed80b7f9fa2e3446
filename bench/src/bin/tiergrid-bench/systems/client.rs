//! Tiergrid through the client crate, with many tasks that each make one call at a time.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::value::RawValue;
use tiergrid_client::{Client, Entries};

use super::System;
use super::tiergrid::Tiergrid;
use crate::load::{Draw, Figures, Mix, closed_loop, opening};
use crate::processes::Process;

const TASKS: usize = 1024;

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
        let draw = Draw::new(mix)?;
        closed_loop(0..TASKS, (duration, 1), async |_| {
            let id = draw.id();
            if draw.is_read() {
                let found = self.entries.get(&id).await?.with_context(|| format!("entry {id} is missing"))?;
                let json = found.value.get();
                ensure!(json.starts_with(&opening(&id)) && json.len() == mix.value_size, "{id} is {json}");
            } else {
                self.entries.put(&id, &RawValue::from_string(draw.document(&id))?).await?;
            }
            Ok(())
        })
        .await
    }
}
