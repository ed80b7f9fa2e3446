//! The machines of a run: a Docker image, a private network, and a container for each node.
//!
//! A container stands for a machine. It stays up, with its address and firewall, while the node's process in it
//! is killed and started. Its disks are directories of this machine, so files are inspected and damaged directly.

mod controls;
mod engine;
mod gluster;
mod host;
mod image;
mod programs;
pub mod relay;

use std::fs;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;

pub use self::controls::Control;
pub use self::engine::Engine;
pub use self::gluster::Gluster;
pub use self::host::{Build, Host};
pub use self::image::Image;
use crate::cluster::Node;
use crate::plan::Plan;
use crate::scenario::Storage;

pub const PEER_PORT: u16 = 7500;

pub struct Testbed {
    /// Dropped before the hosts, since a container cannot end while its node waits for a file server.
    gluster: Option<Gluster>,
    pub hosts: Vec<Host>,
}

impl Testbed {
    /// Starts the containers, without their nodes.
    pub async fn create(engine: &Engine, image: &Image, plan: &Plan) -> Result<Self> {
        fs::create_dir_all(plan.shared_dir())?;
        let gluster = match plan.scenario.storage {
            Storage::Gluster => Some(Gluster::start(engine, plan).await?),
            _ => None,
        };
        let create = |index| Host::create(engine, image, plan, index, gluster.as_ref());
        let mut hosts = try_join_all((0..plan.scenario.nodes).map(create)).await?;
        let join = hosts.iter().map(|host| format!("{}:{PEER_PORT}", host.ip)).collect::<Vec<_>>().join(",");
        try_join_all(hosts.iter_mut().map(|host| host.configure(plan, &join))).await?;
        Ok(Self { gluster, hosts })
    }

    pub async fn remove(self) -> Result<()> {
        drop(self.gluster);
        try_join_all(self.hosts.into_iter().map(Host::remove)).await.map(drop)
    }

    pub fn gluster(&self) -> Result<&Gluster> {
        self.gluster.as_ref().context("the scenario has no file server")
    }

    /// The host at an index, which wraps around.
    pub fn host(&self, index: usize) -> &Host {
        &self.hosts[index % self.hosts.len()]
    }

    /// Starts every node that is not running.
    pub async fn start_all(&self) -> Result<()> {
        try_join_all(self.hosts.iter().filter(|host| !host.is_started()).map(Host::start)).await.map(drop)
    }
}
