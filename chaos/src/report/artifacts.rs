//! The files that a failed run leaves behind.

use std::fs::{self, File};
use std::io::{BufWriter, Write};

use anyhow::Result;

use crate::run::Run;

/// After a failure, saves the history beside the nodes' logs and data. Otherwise removes those.
pub fn save_if_failed(run: &Run) -> Result<()> {
    let dir = &run.plan.dir;
    if run.is_success() {
        return Ok(fs::remove_dir_all(dir)?);
    }
    fs::write(dir.join("repeat.sh"), run.plan.command() + "\n")?;
    fs::write(dir.join("faults.json"), serde_json::to_vec_pretty(&run.history.faults)?)?;
    let mut file = BufWriter::new(File::create(dir.join("history.jsonl"))?);
    for operation in &run.history.operations {
        serde_json::to_writer(&mut file, operation)?;
        writeln!(file)?;
    }
    Ok(file.flush()?)
}
