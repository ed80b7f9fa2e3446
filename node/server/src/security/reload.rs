//! Reloads credentials when their files change, or on SIGHUP. An invalid file leaves the old ones in place.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ring::digest::{Context, SHA256};
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, info};

use super::{CredentialKind, Credentials, read};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// A hash of some files' contents. Modification times and inodes would miss a change to a mounted secret, or a
/// quick second edit.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Fingerprint(Vec<u8>);

impl Fingerprint {
    pub fn of(files: &[&Path]) -> Self {
        let mut hash = Context::new(&SHA256);
        for file in files {
            hash.update(&read(file).unwrap_or_else(|error| error.to_string().into_bytes()));
        }
        Self(hash.finish().as_ref().to_vec())
    }
}

struct Watched {
    kind: CredentialKind,
    tried: Fingerprint,
    last_seen: Fingerprint,
}

impl Watched {
    fn check(&mut self, credentials: &Credentials, asked: bool) {
        let files = self.kind.files(&credentials.config);
        let now = Fingerprint::of(&files);
        // A file must look the same twice, so that a half-written one is not loaded.
        let changed = now != self.tried && now == self.last_seen;
        if asked || changed {
            match credentials.load_kind(self.kind) {
                Ok(()) => info!(?files, "credentials reloaded"),
                Err(error) => error!(reason = format!("{error:#}"), "the credentials stay as they were"),
            }
            self.tried = now.clone();
        }
        self.last_seen = now;
    }
}

impl Credentials {
    /// Runs for as long as there are files to watch.
    pub async fn reload_on_change(self: Arc<Self>, mut hangup: Signal) {
        let in_use = CredentialKind::ALL.into_iter().zip(self.first.clone());
        let mut watched: Vec<_> = in_use
            .filter(|(kind, _)| !kind.files(&self.config).is_empty())
            .map(|(kind, first)| Watched { kind, tried: first.clone(), last_seen: first })
            .collect();
        while !watched.is_empty() {
            let asked = timeout(CHECK_INTERVAL, hangup.recv()).await.is_ok();
            let credentials = self.clone();
            let checked = spawn_blocking(move || {
                watched.iter_mut().for_each(|files| files.check(&credentials, asked));
                watched
            });
            // It fails only as the process ends.
            watched = checked.await.unwrap_or_default();
        }
    }
}
