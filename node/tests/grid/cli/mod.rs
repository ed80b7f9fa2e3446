//! The command line, as an operator and a script use it.

mod data;
mod disaster;
mod files;
mod operator;
mod restore;

use std::process::Command;

use crate::harness::*;

/// A command whose arguments are split at spaces, except within single quotes.
fn command(cluster: &Cluster, line: &str) -> Command {
    let parts = line.split('\'').enumerate();
    let mut command = tiergrid(
        parts.flat_map(|(at, part)| if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() }),
    );
    command.env("TIERGRID_URL", cluster.urls()).current_dir(cluster.dir());
    command
}

async fn run(cluster: &Cluster, line: &str) -> Finished {
    Process::run(&mut command(cluster, line)).await
}

/// Each line of a successful command's output, as JSON.
async fn json_lines(cluster: &Cluster, line: &str) -> Vec<Value> {
    run(cluster, line).await.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

async fn json_of(cluster: &Cluster, line: &str) -> Value {
    serde_json::from_str(&run(cluster, &format!("{line} --json")).await.ok()).unwrap()
}

/// Asserts the exit code, and that the error has these words.
async fn fails(cluster: &Cluster, line: &str, code: i32, words: &str) -> Finished {
    let finished = run(cluster, line).await;
    finished.fails_with(&[words]);
    assert_eq!(finished.status.code(), Some(code), "{line}: {}", finished.stderr);
    finished
}

fn save(cluster: &Cluster, name: &str, contents: impl AsRef<[u8]>) {
    std::fs::write(cluster.dir().join(name), contents).unwrap();
}
