//! The Docker engine. Everything made on it is labelled with this process's id, so that it can be removed later.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result};
use testcontainers::bollard::Docker;
use testcontainers::bollard::models::NetworkCreateRequest;
use testcontainers::bollard::query_parameters::{
    ListContainersOptions, ListImagesOptions, ListNetworksOptions, RemoveContainerOptions, RemoveImageOptions,
};
use testcontainers::core::client::docker_client_instance;

use super::programs::unmount;

const NAME_PREFIX: &str = "tiergrid-chaos-";
pub(super) const OWNER_LABEL: &str = "tiergrid-chaos.pid";

pub struct Engine {
    pub(super) docker: Docker,
    pub(super) owner: String,
}

impl Engine {
    pub async fn connect() -> Result<Self> {
        let connect = async {
            let docker = docker_client_instance().await?;
            docker.ping().await?;
            anyhow::Ok(docker)
        };
        let docker = connect.await.context(
            "the chaos tests need Docker on this machine, and it does not answer: \
             install and start it, and check that this user may use it",
        )?;
        Ok(Self { docker, owner: std::process::id().to_string() })
    }

    /// The name of this process's network, image and mounts.
    pub(super) fn name(&self) -> String {
        format!("{NAME_PREFIX}{}", self.owner)
    }

    pub async fn create_network(&self) -> Result<()> {
        let labels = Some([(OWNER_LABEL.to_owned(), self.owner.clone())].into());
        let request = NetworkCreateRequest { name: self.name(), labels, ..Default::default() };
        self.docker.create_network(request).await.context("cannot create a Docker network").map(drop)
    }

    /// Removes what this process made, and what dead ones left behind. A run beside this one is left alone.
    pub async fn clean_up(&self) -> Result<()> {
        let filters = Some(HashMap::from([("label".to_owned(), vec![OWNER_LABEL.to_owned()])]));
        let is_done = |owner: &str| owner == self.owner || !Path::new("/proc").join(owner).exists();
        let is_leftover = |labels: Option<&HashMap<String, String>>| {
            let owner = labels.and_then(|labels| labels.get(OWNER_LABEL));
            owner.is_some_and(|owner| is_done(owner))
        };
        let docker = &self.docker;

        for source in
            std::fs::read_to_string("/proc/self/mounts")?.lines().filter_map(|it| it.split(' ').next())
        {
            // Unmounting needs root, but so did making these mounts.
            if source.strip_prefix(NAME_PREFIX).is_some_and(is_done)
                && let Err(error) = unmount(source)
            {
                eprintln!("warning: an earlier run has left a mount behind: {error:#}");
            }
        }

        let options = ListContainersOptions { all: true, filters: filters.clone(), ..Default::default() };
        for container in docker.list_containers(Some(options)).await? {
            if let Some(id) = container.id.filter(|_| is_leftover(container.labels.as_ref())) {
                let force = RemoveContainerOptions { force: true, ..Default::default() };
                docker.remove_container(&id, Some(force)).await?;
            }
        }
        for network in docker.list_networks(Some(ListNetworksOptions { filters: filters.clone() })).await? {
            if let Some(id) = network.id.filter(|_| is_leftover(network.labels.as_ref())) {
                docker.remove_network(&id).await?;
            }
        }
        for image in docker.list_images(Some(ListImagesOptions { filters, ..Default::default() })).await? {
            if is_leftover(Some(&image.labels)) {
                docker.remove_image(&image.id, None::<RemoveImageOptions>, None).await?;
            }
        }
        Ok(())
    }
}
