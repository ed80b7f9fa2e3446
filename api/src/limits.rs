//! The limits that a request must keep.

use std::time::Duration;

/// The longest entry id or routing value.
pub const ID_BYTES_MAX: usize = 1 << 10;
/// The largest document.
pub const DOCUMENT_BYTES_MAX: usize = 16 << 20;
/// The largest request body.
pub const BODY_BYTES_MAX: usize = 64 << 20;
/// The deepest nesting of arrays and objects in a document.
pub const NESTING_MAX: usize = 100;
/// The longest name of a space, type or node.
pub const NAME_BYTES_MAX: usize = 64;
/// The longest `Idempotency-Key`.
pub const IDEMPOTENCY_KEY_BYTES_MAX: usize = 255;
/// How long a write's reply is kept under its `Idempotency-Key`, at the least.
pub const IDEMPOTENCY_WINDOW: Duration = Duration::from_secs(5 * 60);
/// The most partitions of one space.
pub const PARTITIONS_MAX: u16 = 1024;
/// The most backups of one partition.
pub const BACKUPS_MAX: u8 = 4;
/// The most entries in one page of a read, and the most ids in one multi-get.
pub const PAGE_ENTRIES_MAX: u32 = 10_000;
/// The entries in a page of a read that states no limit.
pub const PAGE_ENTRIES_DEFAULT: u32 = 100;
/// How long a request waits for a primary or a quorum unless it says otherwise.
pub const TIMEOUT_DEFAULT: Duration = Duration::from_secs(10);
/// The longest `timeout`. It is below [`IDEMPOTENCY_WINDOW`], so that no retry outlives its key.
pub const TIMEOUT_MAX: Duration = Duration::from_secs(4 * 60);
/// The most documents in one bulk write.
pub const BULK_DOCUMENTS_MAX: usize = 1_000_000;
/// The longest SQL condition.
pub const CONDITION_BYTES_MAX: usize = 64 << 10;
/// The most types in one space.
pub const TYPES_MAX: usize = 4096;
/// The most indexes of one type.
pub const INDEXES_MAX: usize = 32;
/// The most fields of one index.
pub const INDEX_FIELDS_MAX: usize = 8;
/// The most operations in one transaction.
pub const TRANSACTION_OPERATIONS_MAX: usize = 1000;
/// The longest `wait`. It is below [`IDEMPOTENCY_WINDOW`], so that no take outlives its key.
pub const WAIT_MAX: Duration = TIMEOUT_MAX;
