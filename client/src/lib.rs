//! The Rust client of the Tiergrid data grid.
//!
//! [`Client`] connects to a cluster, [`Space`] names a data set in it, and [`Entries`] reads and writes one type of
//! entry as a Rust type, through serde. It runs on tokio.
//!
//! ```
//! # tiergrid_client::doctest!(|url| {
//! #[derive(serde::Serialize, serde::Deserialize)]
//! struct Order {
//!     customer: String,
//!     total: i64,
//! }
//!
//! let shop = Client::connect([url]).await?.space("shop");
//! shop.create().await?;
//! let orders = shop.of::<Order>("order");
//!
//! orders.put(7, &Order { customer: "ann".into(), total: 30 }).await?;
//! # });
//! ```
//!
//! Calls go straight to the primary of their partition when its address can be reached, and share requests when many
//! are made at once. They are retried until their deadline, writes under an idempotency key, so a failover is only a
//! pause. An [`Error`] says whether the call may have been applied.

#![warn(missing_docs)]

mod client;
mod entries;
mod error;
mod key;
mod net;
mod query;
mod request;
mod space;

pub use client::{Client, ClientBuilder};
pub use entries::*;
pub use error::{Error, Result};
pub use key::Key;
pub use query::Query;
pub use space::Space;
/// All the wire types.
pub use tiergrid_api as api;
pub use tiergrid_api::{
    Consistency, EntryId, Envelope, ErrorCode, IdempotencyKey, PartitionId, Problem, SpaceSettings, Version,
};

/// Runs an example of this documentation against a node of its own.
#[doc(hidden)]
#[macro_export]
macro_rules! doctest {
    (|$given:ident $(: $kind:ty)?| $example:block) => {
        mod fixture {
            include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixture/doctest.rs"));
        }
        use fixture::*;
        run(async |$given: $crate::doctest!(@ $($kind)?)| {
            $example;
            Ok(())
        });
    };
    (@) => { String };
    (@ $kind:ty) => { $kind };
}
