//! The test rig: an image, a private network, and a container for each node.
//!
//! A container stands for a machine. It stays up, with its address and firewall, while the node's process in it
//! is killed and started. Its disks are directories of this machine, so files are inspected and damaged directly.

mod controls;
mod engine;
mod gluster;
mod grid;
mod host;
mod image;
pub mod relay;

pub use controls::Control;
pub use engine::Engine;
pub use gluster::{Gluster, VOLUME_PATH};
pub use grid::{Grid, RECOVERY_TIMEOUT, wait_for};
pub use host::{Build, Host, PEER_PORT};
pub use image::Image;
