//! How a node becomes a member, stays one, and is replaced.
//!
//! A node [`bootstrap`]s to learn which cluster is its own, and then [`join`]s to be listed in the metadata.
//! [`identity`] keeps retired nodes and copied directories out. [`refill`] replaces one node's damaged
//! directory, and [`recovery`] goes on without nodes that are lost for good.

mod bootstrap;
mod identity;
mod join;
mod recovery;
mod refill;
mod upgrade;

use std::time::Duration;

use tiergrid_api::{ErrorCode, NodeName, Problem};

use super::metadata::NodeInfo;

const RETRY_DELAY: Duration = Duration::from_millis(50);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

fn name_taken(name: &NodeName, holder: &NodeInfo) -> Problem {
    Problem::new(
        ErrorCode::Conflict,
        format!("a node named {name} is running at {}: choose another --name", holder.peer),
    )
}
