//! The RocksDB options that a space may set.
//!
//! Only options that tune are allowed. The others could move files out of the replica's directory, drop or reorder
//! data, turn checks off, or take memory outside the node's budget.

use rocksdb::Options;
use tiergrid_api::json::{excerpt, unknown_name};
use tiergrid_api::{Problem, StorageSettings};

const DB_OPTIONS: &[&str] = &[
    "advise_random_on_open",
    "bytes_per_sync",
    "compaction_readahead_size",
    "delayed_write_rate",
    "max_background_compactions",
    "max_background_flushes",
    "max_background_jobs",
    "max_file_opening_threads",
    "max_manifest_file_size",
    "max_open_files",
    "max_subcompactions",
    "strict_bytes_per_sync",
    "use_direct_io_for_flush_and_compaction",
    "use_direct_reads",
    "use_fsync",
    "writable_file_max_buffer_size",
];

const COLUMN_FAMILY_OPTIONS: &[&str] = &[
    "bottommost_compression",
    "compaction_pri",
    "compression",
    "compression_per_level",
    "hard_pending_compaction_bytes_limit",
    "level0_file_num_compaction_trigger",
    "level0_slowdown_writes_trigger",
    "level0_stop_writes_trigger",
    "level_compaction_dynamic_level_bytes",
    "max_bytes_for_level_base",
    "max_bytes_for_level_multiplier",
    "max_compaction_bytes",
    "max_write_buffer_number",
    "min_write_buffer_number_to_merge",
    "optimize_filters_for_hits",
    "paranoid_file_checks",
    "periodic_compaction_seconds",
    "soft_pending_compaction_bytes_limit",
    "target_file_size_base",
    "target_file_size_multiplier",
    "write_buffer_size",
];

/// The option strings that a space has.
pub fn stated(storage: &StorageSettings) -> impl Iterator<Item = &str> {
    storage
        .db_options
        .iter()
        .chain(&storage.column_family_options)
        .map(|text| text.trim())
        .filter(|text| !text.is_empty())
}

/// What RocksDB parses, and then cannot open a store with or makes the whole node pay for.
fn check_value(name: &str, value: &str) -> Result<(), String> {
    const CODECS: [&str; 5] =
        ["kNoCompression", "kSnappyCompression", "kLZ4Compression", "kLZ4HCCompression", "kZSTD"];
    const THREADS_MAX: u32 = 64;
    let is_threads = name.starts_with("max_background_")
        || matches!(name, "max_subcompactions" | "max_file_opening_threads");
    if name.contains("compression") && !value.split(':').all(|codec| CODECS.contains(&codec.trim())) {
        Err(format!("`{name}` may name only {}", CODECS.join(", ")))
    } else if is_threads && !value.parse().is_ok_and(|threads| (1..=THREADS_MAX).contains(&threads)) {
        Err(format!("`{name}` must be from 1 to {THREADS_MAX}"))
    } else {
        Ok(())
    }
}

pub fn check(storage: &StorageSettings) -> Result<(), Problem> {
    let settings = [
        ("db_options", &storage.db_options, DB_OPTIONS),
        ("column_family_options", &storage.column_family_options, COLUMN_FAMILY_OPTIONS),
    ];
    for (setting, text, allowed) in settings {
        let refuse = |cause: String| Problem::invalid(format!("`storage.{setting}`: {cause}"));
        for option in
            text.iter().flat_map(|text| text.split(';')).map(str::trim).filter(|option| !option.is_empty())
        {
            let plain = |value: &str| {
                value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" .:-".contains(&byte))
            };
            let (name, _) = option
                .split_once('=')
                .filter(|(name, value)| plain(value) || !allowed.contains(&name.trim()))
                .ok_or_else(|| {
                    refuse(format!("{:?} is not an option: write `name=value;name=value`", excerpt(option)))
                })?;
            if !allowed.contains(&name.trim()) {
                let known = unknown_name("or unsafe option", name.trim(), allowed);
                return Err(refuse(format!(
                    "only options that cannot break a guarantee are allowed; {known}"
                )));
            }
            check_value(name.trim(), option.split_once('=').unwrap_or_default().1.trim()).map_err(refuse)?;
            Options::default()
                .get_options_from_string(option)
                .map_err(|error| refuse(format!("{:?}: {error}", excerpt(option))))?;
        }
    }
    Ok(())
}
