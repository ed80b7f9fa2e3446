//! The files that say which cluster a data directory belongs to, and where a space's data is.

mod fork;
pub mod mapping;
mod node_file;

pub use self::fork::Fork;
pub use self::node_file::NodeFile;
