//! The HTTP API.
//!
//! [`server`] accepts connections and parses requests. For each, [`route`] finds the operation, [`origin`] and
//! [`caller`] decide whether it is allowed, and one of the [`handlers`] runs. A handler only validates the
//! [`request`] and builds the [`reply`]; the work is done in [`crate::grid`].

mod audit;
mod body;
mod caller;
mod handlers;
mod openapi;
mod origin;
mod reply;
mod request;
mod route;
mod server;
mod state;

pub use self::server::{Worker, serve};
pub use self::state::HttpState;
