//! `tiergrid dev`: a cluster of real node processes on loopback, to try things on.
//!
//! The nodes are children of the main thread, and the kernel kills them if that ends without stopping them.

mod nodes;
mod sample;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use tiergrid_api::ByteSize;
use tiergrid_client::{Client, ClientBuilder};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

use self::nodes::Nodes;
use super::credentials::{ADMIN_TOKEN, CA};
use tiergrid_server::security::{read, read_text};

const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    /// How many nodes to start
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=32))]
    nodes: u16,
    /// Where the nodes keep their data and logs
    #[arg(long, value_name = "DIR", default_value = "tiergrid-data")]
    data: PathBuf,
    /// The first node's HTTP port. The others follow it, and each node's peer port is 100 above its own
    #[arg(long, default_value_t = 7400, value_parser = clap::value_parser!(u16).range(1..=65_400))]
    port: u16,
    /// Each node's memory budget [default: an equal share of one node's default]
    #[arg(long, value_name = "SIZE", env = "TIERGRID_MEMORY")]
    memory: Option<ByteSize>,
    /// Use TLS, a cluster secret and tokens, which are made in the data directory
    #[arg(long)]
    secure: bool,
}

impl Args {
    fn credentials(&self) -> Option<PathBuf> {
        self.secure.then(|| self.data.join("credentials"))
    }

    fn client(&self) -> Result<ClientBuilder> {
        let Some(dir) = self.credentials() else { return Ok(Client::builder()) };
        let files = || anyhow::Ok((read_text(&dir.join(ADMIN_TOKEN))?, read(&dir.join(CA))?));
        let (token, ca) =
            files().with_context(|| format!("cannot read {ADMIN_TOKEN} and {CA} in {}", dir.display()))?;
        Ok(Client::builder().token(token).tls_ca(ca))
    }
}

pub fn run(args: Args) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stop = StopSignals::listen()?;
        let mut nodes = Nodes::start(&args)?;
        let outcome = tokio::select! {
            () = stop.next() => Ok(()),
            failure = serve(&args, &mut nodes) => failure,
        };
        tokio::select! {
            () = nodes.stop() => {}
            () = stop.next() => {}
            () = sleep(STOP_TIMEOUT) => eprintln!("The nodes did not stop in {STOP_TIMEOUT:?}, so they are killed."),
        }
        outcome.inspect(|()| eprintln!("Stopped. The data stays in {}.", args.data.display()))
    })
}

/// Ends only if something fails.
async fn serve(args: &Args, nodes: &mut Nodes) -> Result<()> {
    let urls = nodes.urls();
    let client = args.client()?;
    let prepare = async {
        while client.clone().check_ready(&urls).await.is_err() {
            sleep(POLL_INTERVAL).await;
        }
        sample::make_once(client.connect(&urls).await?, &args.data)
            .await
            .context("cannot make the sample space")
    };
    let late =
        || format!("the nodes were not ready in {START_TIMEOUT:?}: see the logs in {}", args.data.display());
    let has_sample = tokio::select! {
        failure = nodes.first_exit() => return Err(failure),
        prepared = timeout(START_TIMEOUT, prepare) => prepared.with_context(late)??,
    };
    println!("Tiergrid is ready.\n\n{nodes}\nThe console is at {}/console\n\nTry:", urls[0]);
    if let Some(dir) = args.credentials() {
        let quoted = |file| {
            let path = std::path::absolute(dir.join(file))?;
            anyhow::Ok(format!("'{}'", path.display().to_string().replace('\'', r"'\''")))
        };
        println!(
            "  export TIERGRID_URL={} TIERGRID_TLS_CA={} TIERGRID_TOKEN_FILE={}",
            urls[0],
            quoted(CA)?,
            quoted(ADMIN_TOKEN)?
        );
        println!("  tiergrid status");
    }
    let secure_curl = r#"curl --cacert "$TIERGRID_TLS_CA" --oauth2-bearer "$(cat "$TIERGRID_TOKEN_FILE")""#;
    println!("{}", sample::commands(if args.secure { secure_curl } else { "curl" }, &urls, has_sample));
    println!("Ctrl-C stops all nodes. One that you kill is started again after a few seconds.");
    nodes.keep_running().await
}

/// Ctrl-C, SIGTERM, and the closing of the terminal.
struct StopSignals([Signal; 3]);

impl StopSignals {
    fn listen() -> Result<Self> {
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ]))
    }

    async fn next(&mut self) {
        futures_util::future::select_all(self.0.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    }
}
