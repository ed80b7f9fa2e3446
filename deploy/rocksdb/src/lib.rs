//! The [`rocksdb`] crate, unchanged. The other crates reach it through this one, whose build script compiles the
//! C++ library: see `build/main.rs`.

pub use rocksdb::*;
