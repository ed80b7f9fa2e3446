//! One replica's data. Everything here is synchronous and deterministic: no clock, no network, no Raft.
//!
//! A node has one [`Engine`], which holds what its stores share, a [`Space`] for each space, and a [`Store`] for each
//! replica.
//!
//! - **Writing.** The node checks a request with [`document`], [`Filter`] and [`Edit`], makes an [`Operation`]
//!   of it and packs it into a [`Command`]. Once that is committed, [`Store::apply`] returns a [`WriteReply`] for
//!   each request and the [`Effect`]s. A refusal is a reply; a failing disk is a [`StoreError`].
//! - **Reading.** [`Store::read_cached`] never blocks. [`Store::read`] answers any [`Read`], from any thread
//!   and during applies, and never shows a part of a batch. [`Store::scan`] runs a [`Query`] in short steps.
//! - **Durability.** There is no write-ahead log: after a crash the store is at [`Store::flushed_applied_state`], and
//!   the redo log supplies the rest. [`Store::checkpoint`] and [`Store::install`] copy a whole replica.
//!
//! The modules form layers. None uses a layer above its own, and there are no cycles within one.
//!
//! | layer | modules |
//! | --- | --- |
//! | the replica | `store`, `inspect` |
//! | writes and queries | `apply`, `query` |
//! | what stores share | `off_heap_cache`, `space`, `engine` |
//! | a replica's state | `directory`, `state`, `tombstone_gaps` |
//! | storage | `driver`, `cache`, `arena`, `disk` |
//! | stored formats | `command`, `catalog`, `index`, `keys`, `entry` |
//! | documents | `change`, `filter`, `document`, `json` |
//! | basics | `error`, `time`, `sys` |

mod apply;
mod arena;
mod cache;
mod catalog;
mod change;
mod command;
mod directory;
mod disk;
pub mod document;
mod driver;
mod engine;
mod entry;
mod error;
mod filter;
#[cfg(test)]
mod golden;
mod index;
mod inspect;
mod json;
mod keys;
mod off_heap_cache;
mod query;
mod space;
mod state;
mod store;
mod sys;
mod time;
mod tombstone_gaps;

/// What it takes to keep stores in something other than RocksDB.
pub mod backend {
    pub use crate::driver::{
        Backend, Batch, CloseWaiter, Driver, OpenMode, OpenOptions, PendingRow, ScanMode, View, Visit,
    };
    pub use crate::keys::KeyRange;
}

pub use apply::{Applied, Audience, DigestSnapshot, Effect};
pub use arena::{
    Allocator, ArenaStats, NumaNode, OffHeapSettings, PageDirectory, PersistentMemory, set_thread_numa_node,
};
pub use catalog::{Revision, TypeRef, TypeSummary, check_declaration};
pub use change::Edit;
pub use command::{
    Action, Command, IdempotencyToken, Operation, Outcome, PrefetchedEntry, Step, Sweep, SweepAction,
    WriteReply, WriteRequest,
};
pub use disk::Disks;
pub use driver::rocks::snapshot::forbid_blocking;
pub use driver::rocks::statistics::RocksStats;
pub use driver::rocks::table_files::TableFileBudget;
pub use engine::{Budget, Engine, MemorySettings, Usage};
pub use entry::{Entry, Found, Header};
pub use error::{Corruption, StoreError};
pub use filter::{Filter, Matcher};
pub use index::IndexSummary;
pub use inspect::Inspection;
pub use json::FieldPath;
pub use query::{Answer, Groups, Hit, Hits, Matches, Position, Query, Selection, Table};
pub use space::{Space, SpaceStats};
pub use store::{ArchiveCursor, ArchiveSnapshot, Export, Import, Read, ReadReply, Scan, Store};
pub use sys::DiskSpace;
pub use time::{Clock, WallTime};
