//! The RocksDB options that a space may set.
//!
//! Only options that tune are allowed. The others could move files out of the replica's directory, drop or reorder
//! data, turn checks off, or take memory outside the node's budget. RocksDB takes nearly any number for those that
//! are left, so each has a range here, outside which a store would stall or the whole node would pay.

use std::ops::RangeInclusive;

use rocksdb::Options;
use tiergrid_api::json::{excerpt, unknown_name};
use tiergrid_api::{ByteSize, Problem, StorageSettings};

use self::Rule::{Any, Codecs, Count, Factor, OffOr, Size, UnlimitedOr};

const K: u64 = 1 << 10;
const M: u64 = 1 << 20;
const G: u64 = 1 << 30;
const T: u64 = 1 << 40;
const THREADS_MAX: u64 = 64;
const UNLIMITED: &str = "-1";
const CODECS: [&str; 5] =
    ["kNoCompression", "kSnappyCompression", "kLZ4Compression", "kLZ4HCCompression", "kZSTD"];

/// The values that an option may have.
enum Rule {
    /// Whatever RocksDB parses.
    Any,
    Codecs,
    Count(RangeInclusive<u64>),
    Size(RangeInclusive<u64>),
    Factor(RangeInclusive<f64>),
    /// Also 0, which turns it off or leaves it to RocksDB.
    OffOr(&'static Rule),
    /// Also [`UNLIMITED`].
    UnlimitedOr(&'static Rule),
}

const DB_OPTIONS: &[(&str, Rule)] = &[
    ("advise_random_on_open", Any),
    ("bytes_per_sync", OffOr(&Size(64 * K..=T))),
    ("compaction_readahead_size", Size(0..=16 * M)),
    ("delayed_write_rate", OffOr(&Size(M..=T))),
    ("max_background_compactions", Count(1..=THREADS_MAX)),
    ("max_background_flushes", Count(1..=THREADS_MAX)),
    ("max_background_jobs", Count(1..=THREADS_MAX)),
    ("max_file_opening_threads", Count(1..=THREADS_MAX)),
    ("max_manifest_file_size", Size(64 * K..=G)),
    ("max_open_files", UnlimitedOr(&Count(1..=M))),
    ("max_subcompactions", Count(1..=THREADS_MAX)),
    ("strict_bytes_per_sync", Any),
    ("use_direct_io_for_flush_and_compaction", Any),
    ("use_direct_reads", Any),
    ("use_fsync", Any),
    ("writable_file_max_buffer_size", Size(64 * K..=16 * M)),
];

const COLUMN_FAMILY_OPTIONS: &[(&str, Rule)] = &[
    ("bottommost_compression", Codecs),
    ("compaction_pri", Any),
    ("compression", Codecs),
    ("compression_per_level", Codecs),
    ("hard_pending_compaction_bytes_limit", OffOr(&Size(G..=1024 * T))),
    // A read holds every file of level 0 open. RocksDB raises each trigger to the one before it.
    ("level0_file_num_compaction_trigger", Count(1..=64)),
    ("level0_slowdown_writes_trigger", Count(1..=G)),
    ("level0_stop_writes_trigger", Count(1..=G)),
    ("level_compaction_dynamic_level_bytes", Any),
    ("max_bytes_for_level_base", Size(M..=T)),
    ("max_bytes_for_level_multiplier", Factor(2.0..=100.0)),
    ("max_compaction_bytes", OffOr(&Size(M..=T))),
    ("max_write_buffer_number", Count(1..=16)),
    ("min_write_buffer_number_to_merge", Count(1..=15)),
    ("optimize_filters_for_hits", Any),
    ("paranoid_file_checks", Any),
    ("periodic_compaction_seconds", OffOr(&Count(600..=G))),
    ("soft_pending_compaction_bytes_limit", OffOr(&Size(256 * M..=1024 * T))),
    ("target_file_size_base", Size(M..=16 * G)),
    ("target_file_size_multiplier", Count(1..=10)),
    ("write_buffer_size", Size(0..=64 * G)),
];

/// A store's `max_write_buffer_number`, unless its space states one.
pub const WRITE_BUFFERS: u64 = 3;

/// Reads a number as RocksDB does: digits, and perhaps a unit of which only the first letter counts.
fn number(value: &str) -> Option<u64> {
    let (digits, unit) = value.split_at(value.find(|c: char| !c.is_ascii_digit()).unwrap_or(value.len()));
    let unit = match unit.bytes().next().map(|letter| letter.to_ascii_lowercase()) {
        Some(b'k') => K,
        Some(b'm') => M,
        Some(b'g') => G,
        Some(b't') => T,
        _ => 1,
    };
    digits.parse::<u64>().ok()?.checked_mul(unit)
}

impl Rule {
    fn allows(&self, value: &str) -> bool {
        match self {
            Any => true,
            Codecs => value.split(':').all(|codec| CODECS.contains(&codec.trim())),
            Count(range) | Size(range) => number(value).is_some_and(|number| range.contains(&number)),
            Factor(range) => value.parse().is_ok_and(|factor| range.contains(&factor)),
            UnlimitedOr(rule) => value == UNLIMITED || rule.allows(value),
            OffOr(rule) => number(value) == Some(0) || rule.allows(value),
        }
    }

    fn describe(&self) -> String {
        match self {
            Any => "anything".to_owned(),
            Codecs => format!("among {}", CODECS.join(", ")),
            Count(range) => format!("from {} to {}", range.start(), range.end()),
            Size(range) => format!("from {} to {}", ByteSize(*range.start()), ByteSize(*range.end())),
            Factor(range) => format!("from {} to {}", range.start(), range.end()),
            UnlimitedOr(rule) => format!("{UNLIMITED}, or {}", rule.describe()),
            OffOr(rule) => format!("0, or {}", rule.describe()),
        }
    }
}

/// Returns the name and the value of an option that is allowed.
fn parse<'a>(option: &'a str, allowed: &[(&str, Rule)]) -> Result<(&'a str, &'a str), String> {
    let malformed = || format!("{:?} is not an option: write `name=value;name=value`", excerpt(option));
    let (name, value) = option.split_once('=').ok_or_else(malformed)?;
    let name = name.trim();
    let value = value.trim();
    let Some((_, rule)) = allowed.iter().find(|(known, _)| *known == name) else {
        let names: Vec<_> = allowed.iter().map(|(name, _)| *name).collect();
        let known = unknown_name("or unsafe option", name, &names);
        return Err(format!("only options that cannot break a guarantee are allowed; {known}"));
    };
    if !value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" .:-".contains(&byte)) {
        return Err(malformed());
    } else if !rule.allows(value) {
        return Err(format!("`{name}` must be {}, not {:?}", rule.describe(), excerpt(value)));
    }
    let parsed = Options::default().get_options_from_string(option);
    parsed.map(|_| (name, value)).map_err(|error| format!("{:?}: {error}", excerpt(option)))
}

/// A space's RocksDB options, split into the accepted and the rejected.
#[derive(Default)]
pub struct Tuning {
    /// Names and values. If a name is repeated, the last wins.
    accepted: Vec<(String, String)>,
    /// Why the others are left out.
    pub rejections: Vec<String>,
}

impl Tuning {
    pub fn of(storage: &StorageSettings) -> Self {
        let mut tuning = Self::default();
        let settings = [
            ("db_options", &storage.db_options, DB_OPTIONS),
            ("column_family_options", &storage.column_family_options, COLUMN_FAMILY_OPTIONS),
        ];
        for (setting, text, allowed) in settings {
            let options = text.iter().flat_map(|text| text.split(';')).map(str::trim);
            let mut rejections = Vec::new();
            for option in options.filter(|option| !option.is_empty()) {
                match parse(option, allowed) {
                    Ok((name, value)) => tuning.accepted.push((name.to_owned(), value.to_owned())),
                    Err(rejection) => rejections.push(rejection),
                }
            }
            rejections.extend(tuning.limit_threads().err());
            tuning
                .rejections
                .extend(rejections.iter().map(|rejection| format!("`storage.{setting}`: {rejection}")));
        }
        tuning
    }

    /// Rejects `max_subcompactions` if, multiplied by the background jobs, it needs too many threads.
    fn limit_threads(&mut self) -> Result<(), String> {
        const SUBCOMPACTIONS: &str = "max_subcompactions";
        let threads = self.number(SUBCOMPACTIONS).unwrap_or(1) * self.jobs() as u64;
        if threads <= THREADS_MAX {
            return Ok(());
        }
        self.accepted.retain(|(name, _)| name != SUBCOMPACTIONS);
        Err(format!(
            "`{SUBCOMPACTIONS}` times the background jobs is {threads} threads: ask for at most {THREADS_MAX}"
        ))
    }

    /// The value of a numeric option, if it is stated.
    pub fn number(&self, name: &str) -> Option<u64> {
        let (_, value) = self.accepted.iter().rfind(|(stated, _)| stated == name)?;
        if value == UNLIMITED { Some(M) } else { number(value) }
    }

    pub fn apply(&self, options: Options) -> Result<Options, rocksdb::Error> {
        let mut stated = self.accepted.iter().map(|(name, value)| format!("{name}={value}"));
        stated.try_fold(options, |mut options, option| options.get_options_from_string(option))
    }

    /// The most flushes, and the most compactions, that a store runs at once.
    pub fn jobs(&self) -> usize {
        let limits = ["max_background_jobs", "max_background_flushes", "max_background_compactions"];
        limits.into_iter().filter_map(|name| self.number(name)).max().unwrap_or(1) as usize
    }
}

pub fn check(storage: &StorageSettings) -> Result<(), Problem> {
    Tuning::of(storage)
        .rejections
        .into_iter()
        .next()
        .map_or(Ok(()), |rejection| Err(Problem::invalid(rejection)))
}
