//! The flags of every command that talks to a cluster: how to connect, how long to wait, and whether to print JSON.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use tiergrid_api::{ErrorCode, Problem, Span};
use tiergrid_client::{Client, ClientBuilder, Error};
use tiergrid_server::security::{read, read_text, unusable};

use super::arguments::parsed;
use super::exit::Exit;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection and output")]
pub struct ClientFlags {
    /// A node or a load balancer; several with commas between them. Without a scheme it is http, or https with --tls-ca
    #[arg(long, global = true, env = "TIERGRID_URL", default_value = "127.0.0.1:7400")]
    pub url: String,
    /// The token to show; other users of this machine can see a flag [env: TIERGRID_TOKEN]
    #[arg(long, global = true, conflicts_with = "token_file", allow_hyphen_values = true)]
    token: Option<String>,
    /// A file that holds the token [env: TIERGRID_TOKEN_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authority of the nodes' certificates, in PEM [default: the system's]
    #[arg(long, global = true, env = "TIERGRID_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// How long one call may take with its retries [default: 30s; 1h for work on a whole space or type]
    #[arg(long, global = true, value_name = "DURATION", value_parser = parsed::<Span>)]
    timeout: Option<Span>,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    pub json: bool,
}

impl ClientFlags {
    pub async fn connect(&self) -> Result<Client> {
        self.connect_with(Client::builder()).await
    }

    /// Either flag overrides both variables, which clap cannot express.
    fn token(&self) -> Result<Option<String>> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let (token, file) = match (&self.token, &self.token_file) {
            (None, None) => (
                variable("TIERGRID_TOKEN").map(|token| token.to_string_lossy().into_owned()),
                variable("TIERGRID_TOKEN_FILE").map(PathBuf::from),
            ),
            (token, file) => (token.clone(), file.clone()),
        };
        match (token, file) {
            (None, Some(file)) => read_text(&file).map(Some).with_context(|| unusable("--token-file", &file)),
            (token, _) => Ok(token),
        }
    }

    fn without_token(&self, mut builder: ClientBuilder) -> Result<ClientBuilder> {
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout.into());
        }
        if let Some(file) = &self.tls_ca {
            builder = builder.tls_ca(read(file).with_context(|| unusable("--tls-ca", file))?);
        }
        Ok(builder)
    }

    /// A builder for readiness probes. They work without a token, which only adds the reason to a refusal, so an
    /// unreadable token file is ignored.
    pub fn probe_builder(&self) -> Result<ClientBuilder> {
        let token = self.token().ok().flatten();
        Ok(token.into_iter().fold(self.without_token(Client::builder())?, ClientBuilder::token))
    }

    pub async fn connect_with(&self, builder: ClientBuilder) -> Result<Client> {
        let token = self.token()?;
        let has_token = token.is_some();
        let builder = token.into_iter().fold(self.without_token(builder)?, ClientBuilder::token);
        builder.connect([&self.url]).await.map_err(|error| match error {
            Error::Unavailable { .. } => Exit::Unavailable.because(format!(
                "{error}. Start a cluster with `tiergrid dev`, or name one with --url or TIERGRID_URL"
            )),
            Error::Refused(Problem { code: ErrorCode::Unauthenticated, .. }) if !has_token => Exit::Denied
                .because("the cluster needs a token: give --token-file or --token, or set TIERGRID_TOKEN_FILE or TIERGRID_TOKEN"),
            other => other.into(),
        })
    }

    /// The deadline of a call that may scan all entries.
    pub fn long_timeout(&self) -> Duration {
        self.timeout.map_or(Duration::from_secs(3600), Duration::from)
    }

    /// Waits up to [`Self::long_timeout`] for work that the cluster does in the background.
    pub async fn wait_for<T>(&self, work: &str, done: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| {
            Exit::Failed
                .because(format!("{work} is not complete yet, and goes on: a longer --timeout waits for it"))
        };
        tokio::time::timeout(self.long_timeout(), done).await.map_err(late)?
    }

    /// Prints a result in the form that was asked for.
    pub fn report(&self, json: &impl serde::Serialize, text: impl fmt::Display) -> Result<()> {
        if self.json { super::terminal::print_json(json) } else { super::terminal::say(text) }
    }
}
