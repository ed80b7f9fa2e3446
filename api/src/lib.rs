//! What Tiergrid's nodes and clients agree on: wire types, error codes, limits and the partition hash.
//!
//! Nothing here does I/O. Request types refuse unknown fields; reply types accept them, so that a client
//! keeps working against a newer node.

mod batch;
mod cluster;
#[cfg(feature = "codec")]
pub mod codec;
mod declaration;
mod entry;
mod error;
mod hash;
pub mod headers;
mod ids;
pub mod json;
pub mod limits;
mod names;
mod paths;
mod settings;
mod units;

pub use batch::*;
pub use cluster::*;
pub use declaration::*;
pub use entry::*;
pub use error::*;
pub use hash::*;
pub use ids::*;
pub use names::*;
pub use paths::*;
pub use settings::*;
pub use units::*;
