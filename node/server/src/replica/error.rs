//! Why a replica did not serve a call. Each variant tells the router whether it may send the call again.

use serde::{Deserialize, Serialize};
use tiergrid_api::Problem;
use tiergrid_cluster::ReplicaId;

/// Why a call was not served.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ReplicaError {
    /// Nothing was done. Another replica may serve it, most likely the one named.
    Redirect(Option<ReplicaId>),
    /// It may have been done.
    OutcomeUnknown,
    /// Nothing was done, and the client is to be told.
    Problem(Problem),
}
