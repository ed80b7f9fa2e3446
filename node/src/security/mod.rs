//! Who may talk to a node.

mod role;

pub use self::role::{Access, Role};
