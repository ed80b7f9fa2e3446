//! The journal on disk: one line of JSON for each entry, written on a thread of its own and never synced.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::warn;

use super::{ENTRIES_MAX, Entry};
use crate::files;
use crate::replication::Pool;

/// A file that has grown to this many lines is written anew.
const LINES_MAX: usize = 2 * ENTRIES_MAX;

pub(super) struct JournalFile {
    thread: Pool,
    shared: Arc<Shared>,
}

struct Shared {
    path: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    unwritten: Vec<u8>,
    /// Whether `unwritten` replaces the file.
    replaces_file: bool,
    /// How many lines the file has with `unwritten`. `None` if it may lack some, or end in a torn one.
    lines: Option<usize>,
    is_failing: bool,
}

impl JournalFile {
    pub fn open(path: PathBuf, thread: Pool) -> (Self, Vec<Entry>) {
        let stored = fs::read(&path).unwrap_or_default();
        let lines = stored.split(|byte| *byte == b'\n');
        let entries = lines.filter_map(|line| serde_json::from_slice(line).ok()).collect();
        let shared = Arc::new(Shared { path, state: Mutex::default() });
        (Self { thread, shared }, entries)
    }

    /// Queues the last of `entries` for writing, or all of them if the file is due to be replaced.
    pub fn append_last(&self, entries: &VecDeque<Entry>) {
        let mut state = self.shared.state.lock();
        let was_idle = state.unwritten.is_empty();
        let skipped = match state.lines.filter(|lines| *lines < LINES_MAX) {
            Some(lines) => {
                state.lines = Some(lines + 1);
                entries.len() - 1
            }
            None => {
                state.unwritten.clear();
                state.replaces_file = true;
                state.lines = Some(entries.len());
                0
            }
        };
        for entry in entries.iter().skip(skipped) {
            serde_json::to_writer(&mut state.unwritten, entry).expect("an entry suits JSON");
            state.unwritten.push(b'\n');
        }
        if was_idle {
            let shared = self.shared.clone();
            self.thread.spawn(move || shared.write());
        }
    }

    /// Waits for the writes queued so far.
    pub async fn written(&self) {
        self.thread.run(|| ()).await;
    }
}

impl Shared {
    fn write(&self) {
        let (bytes, replaces_file) = {
            let mut state = self.state.lock();
            (std::mem::take(&mut state.unwritten), std::mem::take(&mut state.replaces_file))
        };
        let append =
            || -> io::Result<()> { File::options().append(true).open(&self.path)?.write_all(&bytes) };
        let outcome = if replaces_file { files::replace(&self.path, &bytes) } else { append() };
        let mut state = self.state.lock();
        let was_failing = std::mem::replace(&mut state.is_failing, outcome.is_err());
        if let Err(error) = outcome {
            state.lines = None;
            if !was_failing {
                warn!(%error, "the cluster's events cannot be written, and are kept in memory");
            }
        }
    }
}
