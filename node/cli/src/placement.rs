//! `tiergrid relocate`, `drain`, `forget` and `verify`: moving and checking replicas.
//!
//! The cluster carries a move out by itself. These commands only start it and poll, so interrupting one does not
//! stop the move.

use std::time::Duration;

use anyhow::Result;
use indicatif::HumanBytes;
use serde_json::json;
use tiergrid_api::json::plain_text;
use tiergrid_api::{MoveView, NodeName, NodeState, PartitionId, ReplicaRole};
use tokio::time::sleep;

use super::arguments::{SpaceArg, find_node, parsed};
use super::client_flags::ClientFlags;
use super::confirmation::Confirmation;
use super::exit::Exit;
use super::table::Table;
use super::terminal::{self, counted, print_json, say};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How many polls in a row may show neither a move nor its result. Nodes learn of a move at slightly different
/// times.
const IDLE_POLLS_MAX: u32 = 40;

pub fn describe_move(MoveView { from, to, step, copied_bytes, .. }: &MoveView) -> String {
    let ends =
        [("from", from), ("to", to)].map(|(word, node)| node.as_ref().map(|node| format!(" {word} {node}")));
    let copied = copied_bytes.map(|bytes| format!(", {} so far", HumanBytes(bytes)));
    ends.into_iter()
        .chain([copied])
        .flatten()
        .fold(plain_text(step).replace('_', " "), |text, part| text + &part)
}

#[derive(clap::Args)]
pub struct Relocate {
    #[command(flatten)]
    name: SpaceArg,
    /// The partition's number
    partition: u16,
    /// The node that holds the replica
    #[arg(long, value_name = "NODE", value_parser = parsed::<NodeName>)]
    from: NodeName,
    /// The node that is to hold it
    #[arg(long, value_name = "NODE", value_parser = parsed::<NodeName>)]
    to: NodeName,
    /// Start the move and return
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Relocate {
    pub async fn run(self) -> Result<()> {
        let Self { name: SpaceArg { space: name }, partition, from, to, no_wait, flags } = self;
        let space = flags.connect().await?.space(name.as_str());
        let id = PartitionId(partition);
        space.relocate(id, from.as_str(), to.as_str()).await?;
        let arrival = async {
            let spinner = terminal::spinner("starting");
            let mut idle = 0;
            while idle < IDLE_POLLS_MAX {
                let Some(partition) = space.partitions().await?.into_iter().find(|it| it.id == id) else {
                    break;
                };
                let role_on =
                    |node: &NodeName| partition.replicas.iter().find(|it| it.node == *node).map(|it| it.role);
                let arrived = role_on(&to)
                    .is_some_and(|role| !matches!(role, ReplicaRole::Joining | ReplicaRole::Down));
                match partition.moves.first() {
                    None if arrived && role_on(&from).is_none() => return Ok(()),
                    None => idle += 1,
                    Some(under_way) => {
                        idle = 0;
                        spinner.set_message(describe_move(under_way));
                    }
                }
                sleep(POLL_INTERVAL).await;
            }
            Err(Exit::Failed
                .because(format!("the replica did not arrive on {to}: see `tiergrid space describe {name}`")))
        };
        if !no_wait {
            flags.wait_for("the move", arrival).await?;
        }
        let action = if no_wait { "moving" } else { "moved" };
        flags.report(
            &json!({"space": name, "partition": id, "from": from, "to": to, "complete": !no_wait}),
            format_args!("{action} partition {id} of {name} from {from} to {to}"),
        )
    }
}

#[derive(clap::Args)]
pub struct Drain {
    /// The node
    #[arg(value_parser = parsed::<NodeName>)]
    node: NodeName,
    /// Start the moves and return
    #[arg(long)]
    no_wait: bool,
    /// Call a drain off, so that the node gets replicas again
    #[arg(long, conflicts_with = "no_wait")]
    cancel: bool,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Drain {
    pub async fn run(self) -> Result<()> {
        let Self { node, no_wait, cancel, flags } = self;
        let client = flags.connect().await?;
        if cancel {
            client.cancel_drain(node.as_str()).await?;
            return flags.report(
                &json!({"node": node, "draining": false}),
                format_args!("{node} takes replicas again"),
            );
        }
        client.drain(node.as_str()).await?;
        let emptied = async {
            let progress = terminal::progress(0).with_message("replicas moved");
            let mut idle = 0;
            while idle < IDLE_POLLS_MAX {
                let view = find_node(client.cluster().await?.nodes, &node)?;
                let left = view.replicas as u64;
                if left == 0 {
                    return Ok(());
                }
                idle = if view.state == NodeState::Up { idle + 1 } else { 0 };
                let all = progress.length().unwrap_or(0).max(left);
                progress.set_length(all);
                progress.set_position(all - left);
                sleep(POLL_INTERVAL).await;
            }
            Err(Exit::Failed.because(format!("the drain of {node} was called off")))
        };
        if !no_wait {
            flags.wait_for("the drain", emptied).await?;
        }
        let state =
            if no_wait { "is being drained" } else { "holds no replicas, and may be stopped and forgotten" };
        flags.report(
            &json!({"node": node, "draining": true, "complete": !no_wait}),
            format_args!("{node} {state}"),
        )
    }
}

#[derive(clap::Args)]
pub struct Forget {
    /// The node
    #[arg(value_parser = parsed::<NodeName>)]
    node: NodeName,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Forget {
    pub async fn run(self) -> Result<()> {
        let Self { node, confirmation, flags } = self;
        let client = flags.connect().await?;
        let replicas = counted(find_node(client.cluster().await?.nodes, &node)?.replicas as u64, "replica");
        confirmation.ask(format_args!("remove {node}, which holds {replicas}, from the cluster for good"))?;
        client.forget(node.as_str()).await?;
        flags.report(&json!({"forgotten": node}), format_args!("forgot {node}"))
    }
}

#[derive(clap::Args)]
pub struct Verify {
    #[command(flatten)]
    name: SpaceArg,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Verify {
    pub async fn run(self) -> Result<()> {
        let Self { name: SpaceArg { space: name }, flags } = self;
        let space = flags.connect().await?.space(name.as_str()).with_timeout(flags.long_timeout());
        let spinner = terminal::spinner("comparing replicas");
        let reply = space.verify().await?;
        drop(spinner);
        if flags.json {
            print_json(&reply)?;
        } else if reply.consistent {
            say(format_args!("the replicas of {name} agree"))?;
        } else {
            let mut table = Table::new(["PARTITION", "NODE", "DIGEST"]);
            for difference in &reply.differences {
                for replica in &difference.replicas {
                    table.row([
                        &difference.partition as &dyn std::fmt::Display,
                        &replica.node,
                        &replica.digest,
                    ]);
                }
            }
            table.print()?;
        }
        if reply.consistent {
            return Ok(());
        }
        Err(Exit::Inconsistent.because(format!(
            "replicas differ in {}: keep a copy of the odd one's directory, then rebuild it with `tiergrid relocate`",
            counted(reply.differences.len() as u64, "partition")
        )))
    }
}
