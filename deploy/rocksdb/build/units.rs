//! Groups RocksDB's files into translation units, and compiles as many at once as cores and memory allow.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs, thread};

use crate::Result;
use crate::cache::publish;
use crate::compiler::Compiler;

/// Each further unit costs 12 s of parsing. With fewer, each needs more memory than a small machine has.
const UNITS_MIN: usize = 8;
/// The most that the compiler needs for one of `UNITS_MIN` units.
const UNIT_MEMORY_BYTES: u64 = 2 << 30;

const CRC32C: &str = "util/crc32c.cc";
pub const CRC32C_DISPATCH: &str = include_str!("crc32c_dispatch.cc");

struct Unit {
    name: String,
    text: String,
    flags: &'static [&'static str],
}

/// Returns the object files, which it leaves in `work_dir`.
pub fn compile(compiler: &Compiler, sources: &Path, work_dir: &Path) -> Result<Vec<PathBuf>> {
    let workers = workers();
    let large_units = workers.max(UNITS_MIN);
    let units = plan(sources, large_units)?;
    let object = |unit: &Unit| work_dir.join(format!("{}.o", unit.name));
    let next = AtomicUsize::new(0);
    let done = AtomicUsize::new(0);

    let work = || -> Result<()> {
        while let Some(unit) = units.get(next.fetch_add(1, Ordering::Relaxed)) {
            // After an error the other workers take no further unit.
            unit.compile(compiler, &object(unit))
                .inspect_err(|_| next.store(units.len(), Ordering::Relaxed))?;
            report_progress(done.fetch_add(1, Ordering::Relaxed) + 1, large_units);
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

/// `count` units of about the same size, and then the small ones for CRC32C.
fn plan(sources: &Path, count: usize) -> Result<Vec<Unit>> {
    let dispatch_crc32c = env::var("CARGO_CFG_TARGET_ARCH")? == "x86_64";
    let list = fs::read_to_string(sources.join("rocksdb_lib_sources.txt"))?;
    let mut files = vec![("build_version.cc", 0)];
    for file in list.split_whitespace() {
        // librocksdb-sys has its own build_version.cc.
        if file != "util/build_version.cc" && !(dispatch_crc32c && file == CRC32C) {
            files.push((file, fs::metadata(sources.join("rocksdb").join(file))?.len()));
        }
    }

    // Neighbours in the list use the same headers and call each other, so they stay together.
    let share = files.iter().map(|(_, bytes)| bytes).sum::<u64>() / count as u64 + 1;
    let mut groups = vec![Vec::new(); count];
    let mut offset = 0;
    for (file, bytes) in files {
        groups[(offset / share) as usize].push(file);
        offset += bytes;
    }

    let name = |index| format!("unit-{index}-of-{count}");
    let mut units: Vec<_> =
        (1..).zip(groups).map(|(index, files)| Unit::including(name(index), &files, &[])).collect();
    if dispatch_crc32c {
        units.push(Unit { name: "crc32c-dispatch".into(), text: CRC32C_DISPATCH.into(), flags: &[] });
        units.push(Unit::including("crc32c-portable".into(), &[CRC32C], &["-Dcrc32c=crc32c_portable"]));
        // Last, so that the linker takes each inline function that they share from a portable unit.
        let flags = &["-Dcrc32c=crc32c_sse42", "-msse4.2", "-mpclmul"];
        units.push(Unit::including("crc32c-sse42".into(), &[CRC32C], flags));
    }
    Ok(units)
}

/// Cargo's number of jobs, or fewer if memory is short. The Rust compiler gets one unit's worth of it.
fn workers() -> usize {
    let jobs = env::var("NUM_JOBS").ok().and_then(|jobs| jobs.parse().ok()).unwrap_or(1);
    let fitting = available_memory().map_or(1, |bytes| (bytes / UNIT_MEMORY_BYTES).saturating_sub(1));
    (fitting as usize).min(jobs).max(1)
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
        let _ = fs::write(file, format!("{} {total}\n", done.min(total)));
    }
}
