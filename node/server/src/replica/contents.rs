//! What a replica keeps besides its log: a store, or for a witness only its position.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tiergrid_cluster::replication::{ReplicaKind, StateMachine};

use super::Assignment;
use super::NodeContext;
use super::machine::StoreMachine;
use super::witness::Witness;

#[derive(Clone)]
pub enum Contents {
    Data(Arc<StoreMachine>),
    Witness(Witness),
}

impl Contents {
    /// Opens the contents in `dir`, or makes them there, empty. This blocks.
    pub fn open(
        node_context: &NodeContext,
        assignment: &Assignment,
        dir: &Path,
        create: bool,
    ) -> io::Result<Self> {
        match assignment.replica().kind {
            ReplicaKind::Data => {
                StoreMachine::open(node_context, assignment, dir, create).map(Arc::new).map(Self::Data)
            }
            ReplicaKind::Witness => Witness::open(dir, create).map(Self::Witness),
        }
    }

    pub fn machine(&self) -> Arc<dyn StateMachine> {
        match self {
            Self::Data(machine) => machine.clone(),
            Self::Witness(witness) => Arc::new(witness.clone()),
        }
    }

    pub fn data(&self) -> Option<&Arc<StoreMachine>> {
        match self {
            Self::Data(machine) => Some(machine),
            Self::Witness(_) => None,
        }
    }

    /// Flushes and closes the files, and then drops `lock`. This blocks.
    pub fn close(&self, lock: impl Send + 'static) -> io::Result<()> {
        match self {
            Self::Data(machine) => machine.close(lock),
            Self::Witness(witness) => witness.flush(),
        }
    }
}
