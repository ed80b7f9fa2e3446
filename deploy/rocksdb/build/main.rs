//! Compiles RocksDB's C++ library as a *unity build*, and keeps it in the user's cache directory.
//!
//! librocksdb-sys compiles RocksDB's 342 files one by one, and spends nearly all of that time on parsing the same
//! headers. Here the same files are `#include`d into a few large translation units, as RocksDB's own `make unity.a`
//! does. Cargo runs this script beside the Rust dependencies.
//!
//! `.cargo/config.toml` switches this on. `cargo install --git` does not read that file, so there this script does
//! nothing and librocksdb-sys compiles the library itself.

mod cache;
mod compiler;
mod units;

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use cache::Cache;
use compiler::Compiler;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// The value of `ROCKSDB_LIB_DIR` that asks for this build. librocksdb-sys takes any value to mean that the library
/// is there already.
const UNITY_BUILD: &str = "tiergrid-unity-build";

fn main() -> ExitCode {
    for variable in ["ROCKSDB_LIB_DIR", "ROCKSDB_COMPILE", "ROCKSDB_STATIC"] {
        println!("cargo::rerun-if-env-changed={variable}");
    }
    // That makes librocksdb-sys compile the library, whatever the other variables say.
    let compiled_elsewhere =
        env::var("ROCKSDB_COMPILE").is_ok_and(|value| value == "1" || value.eq_ignore_ascii_case("true"));
    if compiled_elsewhere || env::var_os("ROCKSDB_LIB_DIR").is_none_or(|value| value != UNITY_BUILD) {
        return ExitCode::SUCCESS;
    }
    match build_and_link() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: RocksDB could not be compiled: {error}");
            ExitCode::FAILURE
        }
    }
}

fn build_and_link() -> Result<()> {
    if env::var_os("ROCKSDB_STATIC").is_some() {
        return Err(
            "ROCKSDB_STATIC is for a library of your own: name that in ROCKSDB_LIB_DIR, or unset it".into()
        );
    }
    let sources = path_from_env("DEP_ROCKSDB_CARGO_MANIFEST_DIR")?;
    let compiler = Compiler::new(&sources)?;
    let cache = Cache::lock(&compiler.fingerprint()?)?;
    if !cache.has_library() {
        let objects = units::compile(&compiler, &sources, &cache.work_dir()?)?;
        cache.store_library(|path| compiler.archive(&objects, path))?;
    }

    // The user may empty the cache at any time, so the linker gets a copy.
    let out_dir = path_from_env("OUT_DIR")?;
    cache.copy_library_to(&out_dir)?;
    println!("cargo::rustc-link-search=native={}", out_dir.display());
    // Whole, because GNU ld reads this archive before the rocksdb crate that calls into it.
    println!("cargo::rustc-link-lib=static:+whole-archive,-bundle=rocksdb");
    Ok(())
}

fn path_from_env(name: &str) -> Result<PathBuf> {
    Ok(env::var_os(name).ok_or_else(|| format!("cargo did not set {name}"))?.into())
}
