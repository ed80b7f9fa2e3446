//! The old build's command line, and with it the old client, used against upgraded nodes.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use tokio::process::Command;
use tokio::time::timeout;

use crate::cluster::Cluster;
use crate::wait::RECOVERY_TIMEOUT;

const CITIES: &str = "id,name,people\nbergen,Bergen,291940\ntromso,Tromso,78745\n";

/// Each command in turn, with the exit status that it must have and a text that it must print.
const COMMANDS: &[(&str, i32, &str)] = &[
    ("ready", 0, ""),
    ("status", 0, "chaos"),
    ("status --json", 0, "n1"),
    ("space describe chaos", 0, "primary"),
    ("verify chaos", 0, ""),
    ("space create atlas --partitions 2", 0, ""),
    ("space list", 0, "atlas"),
    ("import atlas city cities.csv --id id", 0, ""),
    (r#"put atlas city oslo {"id":"oslo","name":"Oslo","people":717710}"#, 0, ""),
    (r#"put atlas city oslo {"id":"oslo"} --if-absent"#, 4, ""),
    ("get atlas city oslo", 0, "717710"),
    ("index create atlas city people", 0, ""),
    ("index list atlas city", 0, "people"),
    ("type list atlas", 0, "city"),
    ("query atlas city people<100000", 0, "Tromso"),
    ("query atlas city --aggregate sum(people) --json", 0, "1088395"),
    ("backup atlas saved", 0, ""),
    ("take atlas city people<100000", 0, "Tromso"),
    ("delete atlas city oslo", 0, "Oslo"),
    ("get atlas city oslo", 3, ""),
    ("space drop atlas --yes", 0, ""),
    ("restore saved", 0, ""),
    ("export atlas city", 0, "Oslo"),
    ("verify atlas", 0, ""),
    ("metrics", 0, "tiergrid_"),
];

/// Sends each command to the next node.
pub async fn check(cluster: &Cluster<'_>, binary: &Path) -> Result<String> {
    let scratch = tempfile::tempdir()?;
    std::fs::write(scratch.path().join("cities.csv"), CITIES)?;
    for (turn, (line, status, text)) in COMMANDS.iter().enumerate() {
        let mut command = Command::new(binary);
        command.args(line.split(' ')).env_clear().env("TIERGRID_URL", cluster.node(turn).url());
        let ended = command.current_dir(scratch.path()).stdin(Stdio::null()).kill_on_drop(true).output();
        let output = timeout(RECOVERY_TIMEOUT, ended).await.with_context(|| format!("`{line}`"))??;
        let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        ensure!(
            output.status.code() == Some(*status) && printed.contains(text),
            "`{line}` should print `{text}` and end with {status}, and gave {}: {printed}{errors}",
            output.status
        );
    }
    Ok(format!("{} commands", COMMANDS.len()))
}
