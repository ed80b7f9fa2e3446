//! What Tiergrid's nodes and clients agree on: wire types, error codes, limits and the partition hash.
//!
//! Nothing here does I/O. Request types refuse unknown fields; reply types accept them, so that a client
//! keeps working against a newer node.

mod archive;
mod batch;
mod change;
mod cluster;
#[cfg(feature = "codec")]
pub mod codec;
mod declaration;
mod entry;
mod error;
mod event;
mod hash;
pub mod headers;
mod health;
mod history;
mod ids;
pub mod json;
pub mod limits;
mod metrics;
mod names;
mod paths;
#[cfg(feature = "codec")]
#[doc(hidden)]
pub mod planted;
mod query;
mod recovery;
#[cfg(feature = "openapi")]
pub mod schema;
mod settings;
mod tiers;
mod transaction;
mod units;

pub use archive::*;
pub use batch::*;
pub use change::*;
pub use cluster::*;
pub use declaration::*;
pub use entry::*;
pub use error::*;
pub use event::*;
pub use hash::*;
pub use health::*;
pub use history::*;
pub use ids::*;
pub use metrics::*;
pub use names::*;
pub use paths::*;
pub use query::*;
pub use recovery::*;
pub use settings::*;
pub use tiers::*;
pub use transaction::*;
pub use units::*;
