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
//! orders.update(7, |order| order.total += 5).await?;
//!
//! let large = orders.filter("total > ?").bind(30).order_by(["-total"]).limit(10).all().await?;
//! assert_eq!(large[0].value.total, 35);
//! # });
//! ```
//!
//! Calls go straight to the primary of their partition when its address can be reached, and share requests when many
//! are made at once. They are retried until their deadline, writes under an idempotency key, so a failover is only a
//! pause. An [`Error`] says whether the call may have been applied.

#![warn(missing_docs)]

mod archive;
mod change;
mod client;
mod entries;
mod error;
mod events;
mod json;
mod key;
mod net;
mod query;
mod recovery;
mod request;
mod space;
mod transaction;

pub use archive::Restoration;
pub use change::Change;
pub use client::{Client, ClientBuilder};
pub use entries::*;
pub use error::{Error, Result};
pub use events::{Event, EventId, Events, NearCache, NearCacheBuilder, Subscribe};
pub use key::Key;
pub use query::{Aggregate, Query, Sweep, Take, Worked, Worker};
pub use space::Space;
/// All the wire types.
pub use tiergrid_api as api;
pub use tiergrid_api::{
    Consistency, Cursor, EntryId, Envelope, ErrorCode, EventKind, Explain, IdempotencyKey, Page, PartitionId,
    Problem, SpaceSettings, Version,
};
pub use transaction::{Committed, Transaction};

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

/// The example programs run to their end.
///
/// ```
/// mod orders { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/orders.rs")); }
/// mod work_queue { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/work_queue.rs")); }
/// mod live_feed { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/live_feed.rs")); }
/// tiergrid_client::doctest!(|url| {
///     orders::run(&url).await?;
///     work_queue::run(&url).await?;
///     live_feed::run(&url).await?;
///     let client = Client::connect([url]).await?;
///     let balances = client.space("example-shop").of::<Value>("account").query().order_by(["balance"]).all().await?;
///     assert_eq!(balances.iter().map(|it| &it.value["balance"]).collect::<Vec<_>>(), [350, 420]);
/// });
/// ```
#[cfg(doctest)]
struct Examples;
