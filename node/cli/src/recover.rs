//! `tiergrid recover`: going on without nodes that are lost for good.

use anyhow::Result;
use tiergrid_api::{Missing, NodeName, RecoveryReport};

use super::arguments::parsed;
use super::client_flags::ClientFlags;
use super::confirmation::Confirmation;
use super::table::Table;
use super::terminal::{print_json, say};

#[derive(clap::Args)]
pub struct Recover {
    /// The nodes that will never come back
    #[arg(required = true, value_name = "NODE", value_delimiter = ',', value_parser = parsed::<NodeName>)]
    lost: Vec<NodeName>,
    /// Only say what may be missing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    flags: ClientFlags,
}

fn describe(report: &RecoveryReport) -> Result<()> {
    if report.metadata_behind {
        say(
            "The metadata has lost its majority. The last changes of spaces, types and placement may be missing.",
        )?;
    }
    if report.partitions.is_empty() {
        return say("Every partition keeps all its acknowledged writes.");
    }
    let mut table = Table::new(["SPACE", "PARTITION", "MAY BE MISSING"]);
    for loss in &report.partitions {
        let missing = match loss.missing {
            Missing::RecentWrites => "the writes that had not reached the best copy that is left",
            Missing::Everything => "everything: no copy is left, so it starts empty",
            _ => "an unknown part",
        };
        table.row([loss.space.as_str(), &loss.partition.to_string(), missing]);
    }
    table.print()?;
    say("Any other partition keeps all its acknowledged writes.")
}

impl Recover {
    pub async fn run(self) -> Result<()> {
        let Self { lost, dry_run, confirmation, flags } = self;
        let client = flags.connect().await?;
        let lost = lost.iter().map(NodeName::as_str).collect::<Vec<_>>();
        let mut report = client.plan_recovery(&lost).await?;
        if !flags.json {
            describe(&report)?;
        }
        if !dry_run {
            confirmation
                .ask(format_args!("give up {} for good, with what only they had", lost.join(", ")))?;
            let done = client.recover(&lost).await?;
            // The survivor with the best metadata may have known of more partitions.
            if !done.partitions.iter().all(|loss| report.partitions.contains(loss)) {
                report.partitions = done.partitions;
                if !flags.json {
                    describe(&report)?;
                }
            }
        }
        match (flags.json, dry_run) {
            (true, _) => print_json(&report),
            (false, true) => Ok(()),
            (false, false) => {
                say(format_args!("forgot {}: never start them on their old disks", lost.join(", ")))
            }
        }
    }
}
