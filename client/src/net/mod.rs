//! How a call reaches the cluster.
//!
//! An [`HttpCall`] is a request that can be sent again. [`Routes`] picks the node for a call on a space, from the
//! [`Nodes`] that work, and batches calls on single entries. An [`Endpoint`] makes one attempt, and [`Retry`] decides
//! whether another follows.

mod attempt;
mod batcher;
mod call;
mod endpoint;
mod nodes;
mod retry;
mod routes;
mod transport;
mod url;

pub(crate) use attempt::{AttemptError, root_cause};
pub(crate) use call::{CallLength, HttpCall, HttpReply};
pub(crate) use endpoint::Endpoint;
pub(crate) use nodes::{ClientOptions, Nodes};
pub(crate) use retry::Retry;
pub(crate) use routes::Routes;
pub(crate) use transport::{Credentials, HttpTransport};
