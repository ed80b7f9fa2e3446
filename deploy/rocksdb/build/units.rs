//! Groups RocksDB's files into translation units, and compiles as many at once as cores and memory allow.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs, thread};

use crate::Result;
use crate::cache::publish;
use crate::compiler::Compiler;

const GIB: u64 = 1 << 30;
/// Each further unit parses the headers again and optimises their templates again, which takes over half a minute.
const UNITS_MIN: usize = 2;
const UNITS_MAX: usize = 20;

/// Files, by the start of their paths, of features that a node neither uses nor lets a setting switch on. The library
/// refers to them, so they are compiled, but not optimised.
const UNUSED: &[&str] = &[
    "cache/compressed_secondary_cache",
    "cache/secondary_cache_adapter",
    "cache/tiered_secondary_cache",
    "db/blob/blob_file_",
    "db/blob/blob_log_",
    "db/compaction/compaction_picker_fifo",
    "db/compaction/compaction_picker_universal",
    "db/compaction/compaction_service_job",
    "db/db_impl/db_impl_follower",
    "db/db_impl/db_impl_secondary",
    "db/experimental",
    "db/external_sst_file_ingestion_job",
    "db/forward_iterator",
    "db/import_column_family_job",
    "db/repair",
    "env/env_chroot",
    "env/env_encryption",
    "env/file_system_tracer",
    "env/fs_on_demand",
    "env/fs_remap",
    "env/mock_env",
    "memtable/hash_",
    "memtable/vectorrep",
    "memtable/wbwi_memtable",
    "table/adaptive/",
    "table/block_based/multi_scan",
    "table/cuckoo/",
    "table/external_table",
    "table/plain/",
    "table/sst_file_",
    "test_util/",
    "tools/",
    "trace_replay/",
    "util/io_dispatcher",
    "utilities/",
];
/// The exceptions to `UNUSED`.
const USED: &[&str] = &["utilities/checkpoint/", "utilities/table_properties_collectors/"];

const CRC32C: &str = "util/crc32c.cc";
const CRC32C_DISPATCH: &str = include_str!("crc32c_dispatch.cc");

struct Unit {
    name: String,
    text: String,
    flags: &'static [&'static str],
}

/// Returns the object files, which it leaves in `work_dir`.
pub fn compile(compiler: &Compiler, sources: &Path, work_dir: &Path) -> Result<Vec<PathBuf>> {
    let jobs = env::var("NUM_JOBS")?.parse::<usize>()?;
    let (count, workers) = count_and_workers(jobs, available_memory().unwrap_or(2 * GIB));
    let units = plan(sources, count)?;
    let large_units = units.iter().filter(|unit| unit.is_large()).count();
    let object = |unit: &Unit| work_dir.join(format!("{}.o", unit.name));
    let next = AtomicUsize::new(0);
    let done = AtomicUsize::new(0);

    let work = || -> Result<()> {
        while let Some(unit) = units.get(next.fetch_add(1, Ordering::Relaxed)) {
            // After an error the other workers take no further unit.
            unit.compile(compiler, &object(unit))
                .inspect_err(|_| next.store(units.len(), Ordering::Relaxed))?;
            if unit.is_large() {
                report_progress(done.fetch_add(1, Ordering::Relaxed) + 1, large_units);
            }
        }
        Ok(())
    };
    report_progress(0, large_units);
    thread::scope(|scope| {
        let threads: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a worker does not panic"))
    })?;
    Ok(units.iter().map(object).collect())
}

impl Unit {
    fn including(name: String, files: &[&str], flags: &'static [&'static str]) -> Self {
        Self { name, text: files.iter().map(|file| format!("#include \"{file}\"\n")).collect(), flags }
    }

    fn is_large(&self) -> bool {
        !self.name.starts_with("crc32c")
    }

    fn compile(&self, compiler: &Compiler, object: &Path) -> Result<()> {
        if object.is_file() {
            return Ok(());
        }
        let source = object.with_extension("cc");
        // The compiler of an interrupted build may still be writing, so the name is this process's own.
        let partial = object.with_extension(format!("{}.partial", std::process::id()));
        fs::write(&source, &self.text)?;
        compiler.compile(&source, self.flags, &partial)?;
        Ok(publish(&partial, object)?)
    }
}

/// `count` optimised units, fewer of unused code, and the small ones for CRC32C.
///
/// The order matters. Of an inline function that several units have, the linker takes the first, which must be
/// optimised and portable.
fn plan(sources: &Path, count: usize) -> Result<Vec<Unit>> {
    let dispatch_crc32c = env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64";
    let list = fs::read_to_string(sources.join("rocksdb_lib_sources.txt"))?;
    let mut used = Vec::new();
    // librocksdb-sys has its own, in place of util/build_version.cc.
    let mut unused = vec![("build_version.cc", 0)];
    for file in list.split_whitespace() {
        if file == "util/build_version.cc" || (dispatch_crc32c && file == CRC32C) {
            continue;
        }
        let is_in = |starts: &[&str]| starts.iter().any(|start| file.starts_with(start));
        let files = if is_in(UNUSED) && !is_in(USED) { &mut unused } else { &mut used };
        files.push((file, fs::metadata(sources.join("rocksdb").join(file))?.len()));
    }

    let mut units = split("used", &used, count, &[]);
    units.extend(split("unused", &unused, count.div_ceil(2), &["-O0"]));
    if dispatch_crc32c {
        units.push(Unit { name: "crc32c-dispatch".into(), text: CRC32C_DISPATCH.into(), flags: &[] });
        units.push(Unit::including("crc32c-portable".into(), &[CRC32C], &["-Dcrc32c=crc32c_portable"]));
        let flags = &["-Dcrc32c=crc32c_sse42", "-msse4.2", "-mpclmul"];
        units.push(Unit::including("crc32c-sse42".into(), &[CRC32C], flags));
    }
    Ok(units)
}

/// `count` units of about the same number of bytes. Neighbours use the same headers, so they stay together.
fn split(name: &str, files: &[(&str, u64)], count: usize, flags: &'static [&'static str]) -> Vec<Unit> {
    let share = files.iter().map(|(_, bytes)| bytes).sum::<u64>() / count as u64 + 1;
    let mut groups = vec![Vec::new(); count];
    let mut offset = 0;
    for (file, bytes) in files {
        groups[(offset / share) as usize].push(*file);
        offset += bytes;
    }
    let unit = |(number, files): (usize, Vec<_>)| {
        Unit::including(format!("{name}-{number}-of-{count}"), &files, flags)
    };
    (1..).zip(groups).map(unit).collect()
}

/// How many optimised units to make, and how many to compile at once. One unit for each job is quickest. If memory is
/// short the units are made smaller, and then fewer run at once.
fn count_and_workers(jobs: usize, memory: u64) -> (usize, usize) {
    // The Rust compiler needs some too.
    let memory = memory.saturating_sub(GIB);
    // The headers, and a share of the code.
    let unit_memory = |count: usize| GIB * 3 / 4 + 5 * GIB / count as u64;
    for workers in (1..=jobs.min(UNITS_MAX)).rev() {
        let fits = |count: &usize| workers as u64 * unit_memory(*count) <= memory;
        if let Some(count) = (workers.max(UNITS_MIN)..=UNITS_MAX).find(fits) {
            return (count, workers);
        }
    }
    (UNITS_MAX, 1)
}

/// What the machine has free, or the container's limit if that is less.
fn available_memory() -> Option<u64> {
    let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    let kibibytes: u64 = line.split_whitespace().next()?.parse().ok()?;
    let limit_files = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    let limits = limit_files.iter().filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.chain([kibibytes * 1024]).min()
}

/// Cargo hides a build script's output, so `deploy/progress` names a file and reads the progress from there.
fn report_progress(done: usize, total: usize) {
    if let Some(file) = env::var_os("TIERGRID_ROCKSDB_PROGRESS") {
        // The build does not depend on its progress report.
        let _ = fs::write(file, format!("{done} {total}\n"));
    }
}
