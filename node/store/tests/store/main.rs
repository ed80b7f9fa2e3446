//! The store's promises, tested on real RocksDBs.

mod durability;
mod fixture;
mod leases;
mod writes;
