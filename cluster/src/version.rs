//! The cluster version: the one gate for everything that an earlier build could not read, or would apply differently.
//!
//! The metadata has the version in force. A node stores, sends and proposes only what that version allows, with two
//! exceptions that an earlier build never sees or passes over: calls to a peer that has said it knows them, and new
//! fields and files of JSON that nothing else depends on.

pub use tiergrid_api::ClusterVersion;

/// Version 2. A feature tests the version that introduced it, never [`NEWEST`], which moves on with later builds.
pub const V2: ClusterVersion = ClusterVersion(2);

/// The highest version that this build supports. It also runs under every earlier one.
pub const NEWEST: ClusterVersion = V2;

/// This build, as the other nodes show it.
pub const BUILD: &str = env!("CARGO_PKG_VERSION");

/// The only build that does not name itself.
pub(crate) const FIRST_BUILD: &str = "0.1.0";
