//! A set of credentials, as `tiergrid credentials` makes it.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{free_address, tiergrid};

pub struct Secrets(TempDir);

impl Secrets {
    /// Its certificate is good for the addresses of this process's nodes.
    pub fn new() -> Self {
        let secrets = Self(tempfile::tempdir().unwrap());
        secrets.make(&[]);
        secrets
    }

    /// Runs `tiergrid credentials` on the directory.
    pub fn make(&self, flags: &[&str]) {
        let mut command = tiergrid(["credentials"]);
        command.arg(self.0.path()).args(["--host", &free_address().ip().to_string()]).args(flags);
        let output = command.output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap().trim().to_owned()
    }

    pub fn write(&self, file: &str, text: impl AsRef<[u8]>) {
        fs::write(self.path(file), text).unwrap();
    }

    /// Adds a token, and gives its secret. No `spaces` means all.
    pub fn add_token(&self, name: &str, role: &str, spaces: &[&str]) -> String {
        let earlier = self.read("tokens.toml");
        let secret = format!("{:032x}", rand::random::<u128>());
        let spaces = if spaces.is_empty() { String::new() } else { format!("spaces = {spaces:?}") };
        self.write(
            "tokens.toml",
            format!("{earlier}\n[[token]]\nname = {name:?}\nsecret = {secret:?}\nrole = {role:?}\n{spaces}"),
        );
        secret
    }
}

impl Default for Secrets {
    fn default() -> Self {
        Self::new()
    }
}
