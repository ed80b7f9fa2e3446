//! The C++ compiler, set up for RocksDB.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, iter};

use crate::{Result, path_from_env};

/// The same for every cargo profile, so that one library serves them all.
const FLAGS: &[&str] = &[
    "-O2",
    "-std=c++20",
    "-fPIC",
    "-ffunction-sections",
    "-fdata-sections",
    "-fno-rtti",
    "-w",
    "-includecstdint",
];

/// What librocksdb-sys defines for 64-bit Linux, with the compressions that `Cargo.toml` asks of it.
const DEFINES: &[&str] = &[
    "NDEBUG",
    "SNAPPY",
    "LZ4",
    "ZSTD",
    "HAVE_ALIGNED_NEW",
    "HAVE_UINT128_EXTENSION",
    "OS_LINUX",
    "ROCKSDB_PLATFORM_POSIX",
    "ROCKSDB_LIB_IO_POSIX",
    "ROCKSDB_SCHED_GETCPU_PRESENT",
    "ROCKSDB_AUXV_GETAUXVAL_PRESENT",
    "ROCKSDB_FALLOCATE_PRESENT",
    "ROCKSDB_RANGESYNC_PRESENT",
];

/// What else decides how the library is made.
const RECIPE: [&str; 2] = [include_str!("units.rs"), include_str!("crc32c_dispatch.cc")];

pub struct Compiler {
    /// `CXX`, or the target's default.
    tool: cc::Tool,
    include_dirs: Vec<PathBuf>,
    /// The name of librocksdb-sys's directory, which has its version.
    release: String,
}

impl Compiler {
    /// `sources` is the directory of librocksdb-sys.
    pub fn new(sources: &Path) -> Result<Self> {
        if env::var("CARGO_CFG_TARGET_OS")? != "linux" || env::var("CARGO_CFG_TARGET_POINTER_WIDTH")? != "64"
        {
            return Err("a Tiergrid node runs on 64-bit Linux only".into());
        }
        let bundled =
            ["rocksdb/include", "rocksdb", "rocksdb/third-party/gtest-1.8.1/fused-src", "snappy", "."];
        let mut include_dirs = Vec::from(bundled.map(|dir| sources.join(dir)));
        include_dirs.push(path_from_env("DEP_LZ4_INCLUDE")?);
        include_dirs.push(path_from_env("DEP_ZSTD_INCLUDE")?);
        let mut settings = cc::Build::new();
        settings.cpp(true).opt_level(2).debug(false).warnings(false).inherit_rustflags(false);
        Ok(Self {
            tool: settings.try_get_compiler()?,
            include_dirs,
            release: sources.file_name().unwrap_or_default().to_string_lossy().into_owned(),
        })
    }

    /// A name that changes with whatever would change the library: the sources, the compiler, and `CXXFLAGS`.
    pub fn fingerprint(&self) -> Result<String> {
        let version = run(self.tool.to_command().arg("--version"))?;
        let mut hasher = DefaultHasher::new();
        (version, env::var("TARGET")?, self.tool.args(), FLAGS, DEFINES, RECIPE).hash(&mut hasher);
        Ok(format!("{}-{:016x}", self.release, hasher.finish()))
    }

    pub fn compile(&self, source: &Path, flags: &[&str], object: &Path) -> Result<()> {
        let mut command = self.tool.to_command();
        command.args(FLAGS).args(flags);
        command.args(DEFINES.iter().map(|name| format!("-D{name}")));
        command.args(
            self.include_dirs.iter().flat_map(|dir| iter::once(OsString::from("-I")).chain([dir.into()])),
        );
        run(command.arg("-c").arg(source).arg("-o").arg(object)).map(drop)
    }

    pub fn archive(&self, objects: &[PathBuf], library: &Path) -> Result<()> {
        run(cc::Build::new().try_get_archiver()?.arg("crs").arg(library).args(objects)).map(drop)
    }
}

/// Returns what the command printed.
fn run(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output = command.output().map_err(|error| format!("{program} does not start: {error}"))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let remedy = "If it was killed, memory ran out: try again with CARGO_BUILD_JOBS=1.";
        return Err(format!("{program} ended with {}:\n{said}\n{remedy}", output.status).into());
    }
    Ok(output.stdout)
}
