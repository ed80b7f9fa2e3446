//! How a call reaches the cluster: where it goes, when it is repeated, and whom it travels with.

mod access;
mod call;
mod endpoint;
mod lane;
mod merged;
mod nodes;
mod retry;
mod routes;

pub(crate) use access::{Access, Credentials};
pub(crate) use call::{Call, Reply};
pub(crate) use endpoint::{Endpoint, Failure, describe};
pub(crate) use nodes::{Nodes, Options};
pub(crate) use retry::Retry;
pub(crate) use routes::Routes;
