//! Files.

mod fork;
pub mod mapping;
mod node_file;

pub use self::fork::Fork;
pub use self::node_file::NodeFile;
