//! `tiergrid import`: loads a CSV, JSON or JSON Lines file, which `tiergrid_import` reads.
//!
//! The whole file is checked before anything is written, so a bad file changes nothing.

mod flags;
mod upload;

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use serde_json::json;
use tiergrid_api::ErrorCode;
use tiergrid_import::{Input, KeyFields, LineRange};
use tokio::sync::mpsc;

use self::flags::InputFlags;
use self::upload::Upload;
use super::arguments::{Documents, TypeArgs};
use super::client_flags::ClientFlags;
use super::exit::{Exit, none_if_code};
use super::terminal::{self, counted, note, print_json};

/// A file with more bad rows than this is probably misread as a whole, and more lines would not help.
const FAULTS_SHOWN: u64 = 100;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: TypeArgs,
    /// A CSV, JSON or JSON Lines file, perhaps gzipped; `-` for standard input
    file: PathBuf,
    /// The field that holds each entry's id; it is declared on the type [default: as declared, or generated]
    #[arg(long, value_name = "FIELD")]
    id: Option<String>,
    /// The field that picks each entry's partition; it is declared on the type
    #[arg(long, value_name = "FIELD")]
    routing: Option<String>,
    /// Import the good rows even if some are bad; of rows with one id, the first
    #[arg(long)]
    skip_bad_rows: bool,
    /// Print the documents instead of importing them; needs no cluster
    #[arg(long, conflicts_with = "json")]
    dry_run: bool,
    #[command(flatten)]
    input: InputFlags,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let began = Instant::now();
        let stated = KeyFields { id: self.id.clone(), routing: self.routing.clone() };
        if self.dry_run {
            return self.open(&stated)?.write_json_lines(&mut std::io::stdout(), &mut note_skipped);
        }

        let client = self.flags.connect().await?;
        let space = client.space(self.target.space.as_str());
        let entries = self.target.entries(&client);
        let declared =
            none_if_code(entries.describe().await, &[ErrorCode::SpaceNotFound, ErrorCode::TypeNotFound])?;
        let declared =
            declared.map(|view| KeyFields { id: view.id, routing: view.routing }).unwrap_or_default();
        let keys = KeyFields { id: stated.id.or(declared.id), routing: stated.routing.or(declared.routing) };
        let input = self.open(&keys)?;
        if space.create().await? {
            note(format_args!("created the space {}", self.target.space));
        }
        let KeyFields { id, routing } = input.keys.clone();
        super::types::declare_keys(&entries, id, routing).await?;

        let (written, skipped, refused) = self.upload(input, &entries).await?;
        let seconds = began.elapsed().as_secs_f64();
        if self.flags.json {
            print_json(
                &json!({"written": written, "skipped": skipped, "refused": refused, "seconds": seconds}),
            )?;
        } else {
            let skipped = if skipped > 0 {
                format!("; skipped {}", counted(skipped, "bad row"))
            } else {
                String::new()
            };
            terminal::say(format_args!(
                "imported {} into {} in {seconds:.1} s{skipped}",
                counted(written, "document"),
                self.target
            ))?;
        }
        match refused {
            0 => Ok(()),
            _ => Err(Exit::BadInput
                .because(format!("the cluster refused {}, listed above", counted(refused, "document")))),
        }
    }

    fn file_name(&self) -> String {
        if self.file.as_os_str() == "-" {
            "standard input".to_owned()
        } else {
            self.file.display().to_string()
        }
    }

    /// Checks the file and reports what was detected. Fails on bad rows, unless they are to be skipped.
    fn open(&self, keys: &KeyFields) -> Result<Input> {
        let mut notes = Vec::new();
        let input = Input::open(
            &self.file,
            &self.input.clone().into(),
            keys,
            &mut notes,
            terminal::progress_in_bytes,
        );
        let name = self.file_name();
        let unusable =
            |cause: String| Exit::BadInput.because(format!("nothing was imported from {name}: {cause}"));
        notes.iter().for_each(|text| note(format_args!("{name}: {text}")));
        let input = input.map_err(|error| unusable(format!("{error:#}")))?;
        if input.all_valid || self.skip_bad_rows {
            return Ok(input);
        }
        let mut listed = 0;
        let faults = input.read_bad_rows(&mut |position, fault| {
            if listed < FAULTS_SHOWN {
                listed += 1;
                note(format_args!("{position}: {fault}"));
            }
        })?;
        let shown = if faults > FAULTS_SHOWN {
            format!(" (the first {FAULTS_SHOWN} are listed)")
        } else {
            String::new()
        };
        Err(unusable(format!(
            "it has {}{shown}; mend the file, or pass --skip-bad-rows",
            counted(faults, "bad row")
        )))
    }

    /// Returns how many documents were written, skipped and refused.
    async fn upload(&self, input: Input, entries: &Documents) -> Result<(u64, u64, u64)> {
        let progress = input.progress().clone();
        let (sender, chunks) = mpsc::channel(1);
        let reading = tokio::task::spawn_blocking(move || {
            let mut send = |chunk| sender.blocking_send(chunk).ok().context("the upload has stopped");
            input.read_chunks(&mut send, &mut note_skipped)
        });
        let written = Cell::new(0);
        let refused = Cell::new(0);
        let upload = Upload {
            entries,
            envelopes: self.input.envelopes,
            written: &|more| {
                written.set(written.get() + more);
                progress.set_message(counted(written.get(), "document"));
            },
            refused: &|position, cause| {
                refused.set(refused.get() + 1);
                note(format_args!("{position}: {cause}"));
            },
        };
        let sent = upload.run(chunks).await;
        let skipped = reading.await?;
        let stopped = || format!("the import stopped after at least {}", counted(written.get(), "document"));
        Ok((written.get(), sent.and(skipped).with_context(stopped)?, refused.get()))
    }
}

fn note_skipped(position: LineRange, fault: &str) {
    note(format_args!("{position} is skipped: {fault}"));
}
