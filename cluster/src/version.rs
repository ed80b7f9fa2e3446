//! The cluster version, which gates everything that an earlier build could not read or would apply
//! differently.
//!
//! The metadata holds the version in force, and a node stores, sends and proposes only what that version
//! allows. There are two exceptions, which an earlier build never sees or else ignores:
//!
//! - calls to a peer that has said it knows them
//! - new JSON fields and files that nothing else depends on

pub use tiergrid_api::ClusterVersion;

/// Version 2. A feature tests the version that introduced it, never [`NEWEST`], which moves on with later builds.
pub const V2: ClusterVersion = ClusterVersion(2);

/// The highest version that this build supports. It also runs under every earlier one.
pub const NEWEST: ClusterVersion = V2;

/// This build's release number, which it reports to other nodes.
pub const BUILD: &str = env!("CARGO_PKG_VERSION");

/// The first release, the only one that does not report its number.
pub(crate) const FIRST_BUILD: &str = "0.1.0";
