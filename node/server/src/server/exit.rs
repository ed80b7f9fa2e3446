//! The ways in which a node ends without having been told to.

use tiergrid_cluster::coordinator::StartError;
use tiergrid_store::StoreError;

/// What the process has to do for a node that has ended by itself.
pub enum Exit {
    /// Start the node again. It then empties its data directory, and is refilled.
    Restart,
    /// End at once, since a disk does not answer and closing a file would wait for it.
    Hung,
    /// Report the error.
    Failed(anyhow::Error),
}

macro_rules! failed_by {
    ($($error:ty),+) => {$(
        impl From<$error> for Exit {
            fn from(error: $error) -> Self {
                Self::Failed(error.into())
            }
        }
    )+};
}

failed_by!(anyhow::Error, std::io::Error, StartError, StoreError);
