//! The store's promises, tested on real RocksDBs.

mod durability;
mod fixture;
mod indexes;
mod leases;
mod model;
mod takes;
mod writes;
