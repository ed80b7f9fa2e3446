//! `tiergrid ready`: a node's probes, for scripts and health checks.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use tiergrid_api::{ErrorCode, Span};

use super::arguments::parsed;
use super::client_flags::ClientFlags;
use super::exit::Exit;

const PAUSE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// Keep asking for this long, such as 2m, also while nothing listens yet
    #[arg(long, value_name = "DURATION", value_parser = parsed::<Span>)]
    wait: Option<Span>,
    /// Only ask whether the node should be sent requests, and not whether its replicas have caught up
    #[arg(long)]
    traffic: bool,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let probe_builder = self.flags.probe_builder()?;
        let urls = [&self.flags.url];
        let began = Instant::now();
        loop {
            let answer = match self.traffic {
                true => probe_builder.clone().check_fit_for_traffic(urls).await,
                false => probe_builder.clone().check_ready(urls).await,
            };
            let Err(error) = answer else { return self.flags.report(&json!({"status": "ready"}), "ready") };
            let Some(wait) = self.wait.filter(|_| error.code().is_some_and(ErrorCode::is_transient)) else {
                return Err(error.into());
            };
            let Some(left) = Duration::from(wait).checked_sub(began.elapsed()) else {
                return Err(Exit::Unavailable.because(format!("not ready after {wait}: {error}")));
            };
            tokio::time::sleep(PAUSE.min(left)).await;
        }
    }
}
