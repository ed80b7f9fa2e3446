//! `tiergrid events`: what has happened to the cluster.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde_json::json;
use tiergrid_api::json::plain_text;
use tiergrid_api::{ClusterEvent, ErrorCode, NodeName, SpaceName, Span, Timestamp};
use tiergrid_client::Client;

use super::arguments::parsed;
use super::client_flags::ClientFlags;
use super::exit::{Exit, none_if_code};
use super::table::{Table, or_dash};
use super::terminal::{note, print_json, say};

const FOLLOW_INTERVAL: Duration = Duration::from_secs(1);
/// How many printed events are remembered: several times what a node keeps.
const REMEMBERED_MAX: usize = 20_000;

#[derive(clap::Args)]
pub struct Args {
    /// Only so many of the newest
    #[arg(long, short = 'n', value_name = "N")]
    limit: Option<usize>,
    /// Only those of this last while, such as 15m
    #[arg(long, value_name = "DURATION", value_parser = parsed::<Span>)]
    since: Option<Span>,
    /// Only those that concern this space alone
    #[arg(long, value_parser = parsed::<SpaceName>)]
    space: Option<SpaceName>,
    /// Only those that happened to this node
    #[arg(long, value_parser = parsed::<NodeName>)]
    node: Option<NodeName>,
    /// Go on printing new ones; with --json, one object to a line
    #[arg(long, short)]
    follow: bool,
    #[command(flatten)]
    flags: ClientFlags,
}

fn cells(event: &ClusterEvent) -> [String; 6] {
    let ClusterEvent { time, kind, node, space, partition, detail, .. } = event;
    [
        time.to_string(),
        plain_text(kind),
        or_dash(node.as_ref()),
        or_dash(space.as_ref()),
        or_dash(*partition),
        detail.clone(),
    ]
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.flags.connect_with(Client::builder().direct(false)).await?;
        let events = self.fetch(&client).await?;
        let skipped = self.limit.map_or(0, |limit| events.len().saturating_sub(limit));
        if self.follow {
            return self.keep_printing(&client, events, skipped).await;
        }
        let events = &events[skipped..];
        if self.flags.json {
            return print_json(&json!({"events": events}));
        }
        if events.is_empty() {
            note("no such events are kept");
            return Ok(());
        }
        let mut table = Table::new(["TIME", "KIND", "NODE", "SPACE", "PARTITION", "DETAIL"]);
        events.iter().for_each(|event| table.row(cells(event)));
        table.print()
    }

    async fn fetch(&self, client: &Client) -> Result<Vec<ClusterEvent>> {
        let Some(mut events) = none_if_code(client.cluster_events().await, &[ErrorCode::NotFound])? else {
            return Err(Exit::NotFound.because(
                "the node runs a build that keeps no events: upgrade it, or name another with --url",
            ));
        };
        let earliest =
            self.since.and_then(|since| SystemTime::now().checked_sub(since.into())).map(Timestamp);
        events.retain(|event| {
            Some(event.time) >= earliest
                && (self.space.is_none() || event.space == self.space)
                && (self.node.is_none() || event.node == self.node)
        });
        Ok(events)
    }

    /// Polls for events and prints the new ones. An event from a node that was cut off may arrive after later ones,
    /// so printed events are remembered instead of comparing times.
    async fn keep_printing(
        &self,
        client: &Client,
        mut events: Vec<ClusterEvent>,
        skipped: usize,
    ) -> Result<()> {
        let identity = |event: &ClusterEvent| (event.time, cells(event));
        let mut seen: BTreeSet<_> = events[..skipped].iter().map(identity).collect();
        loop {
            for event in events.iter().filter(|event| seen.insert(identity(event))) {
                let [time, kind, node, space, partition, detail] = cells(event);
                match self.flags.json {
                    true => print_json(event)?,
                    false => say(format_args!("{time}  {kind:20}  {node}  {space}  {partition}  {detail}"))?,
                }
            }
            while seen.len() > REMEMBERED_MAX {
                seen.pop_first();
            }
            tokio::time::sleep(FOLLOW_INTERVAL).await;
            events = self.fetch(client).await?;
        }
    }
}
