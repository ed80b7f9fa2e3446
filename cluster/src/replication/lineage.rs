//! Telling a node's data directory from a copy of it, or from an earlier state of it.
//!
//! Each start of a node begins a *run* with a random id, and the directory lists its runs. Peers remember the last run
//! that they saw, and how far the node's redo log was synced in it. A directory is *stale* if it does not continue what
//! a peer saw: it lacks that run, or it left the run with less than the peer was told. It has then forgotten votes or
//! acknowledgements, or another directory has made some in its name, and it must not take part.
//!
//! Invariant: a run is on the disk before any peer hears of it, and peers are told only synced positions, so no
//! crash makes a directory stale. What a node has seen of its peers is saved a little later. Losing some of that
//! can only let a stale directory go unnoticed; it never refuses a sound one.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::replication::{LogSequence, RedoLog};
use crate::{NodeId, RunId, files, layout};

/// How many runs a directory remembers. They must fit into a handshake.
const RUNS_MAX: usize = 32;

/// One run of a node's process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub id: RunId,
    /// Counts the directory's runs.
    pub number: u64,
    /// Where the redo log ended at its start. `None` if an operator has cut its end off.
    pub from: Option<LogSequence>,
}

/// The history of a node's directory, as it sends it in a handshake.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Ancestry {
    /// Oldest first. The last is the present run.
    pub runs: Vec<Run>,
    /// How far the redo log is synced. `None` while it is damaged.
    pub synced: Option<LogSequence>,
}

/// The latest run of a peer that this node has seen, and how far the peer's log was synced in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LastSeen {
    pub run: RunId,
    pub number: u64,
    pub synced: LogSequence,
    /// The log went back within this run, as when a virtual machine is resumed from a snapshot. Every later state
    /// of that directory is stale.
    pub is_rewound: bool,
}

/// `lineage.json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct LineageFile {
    pub node: NodeId,
    pub runs: Vec<Run>,
    pub next_start: NextStart,
    pub peers: BTreeMap<NodeId, LastSeen>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum NextStart {
    #[default]
    NewRun,
    /// The last run was refused as stale. Were each retry a new run, a supervisor's restarts would push the
    /// evidence off the list.
    SameRun,
    /// An operator has accepted the loss of the log's end.
    AfterCut,
}

/// This node's runs, and what it has seen of its peers'.
pub struct Lineage {
    path: PathBuf,
    log: RedoLog,
    state: Mutex<LineageFile>,
    /// The peers as the file has them. The lock is held while the file is written.
    saved_peers: Mutex<BTreeMap<NodeId, LastSeen>>,
}

impl Ancestry {
    pub fn run(&self) -> Option<RunId> {
        self.runs.last().map(|run| run.id)
    }

    fn continues(&self, seen: &LastSeen) -> bool {
        let next = match self.runs.iter().position(|run| run.id == seen.run) {
            Some(index) => self.runs.get(index + 1),
            // The run that was seen is older than the list, so it may just have dropped off.
            None if self.runs.first().is_some_and(|oldest| oldest.number > seen.number) => self.runs.first(),
            None => return false,
        };
        !seen.is_rewound && next.and_then(|next| next.from).is_none_or(|from| from >= seen.synced)
    }
}

impl Lineage {
    /// Begins a run of the node whose redo log has just been opened.
    ///
    /// A node whose log is damaged passes a volatile one. It only asks to be refilled, and begins no run: if its
    /// directory is a copy, a new run would make the original look stale.
    pub fn begin(data: &Path, node: NodeId, log: RedoLog) -> io::Result<Self> {
        let path = data.join(layout::LINEAGE);
        let stored = files::load::<LineageFile>(&path).map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("{error}: put the file back, or start with an empty data directory"),
            )
        })?;
        let mut file =
            stored.filter(|file| file.node == node).unwrap_or(LineageFile { node, ..Default::default() });
        let before = file.runs.clone();
        let start = std::mem::take(&mut file.next_start);
        if log.synced().is_some() && (start != NextStart::SameRun || before.is_empty()) {
            let from = log.synced().filter(|_| start != NextStart::AfterCut);
            let number = before.last().map_or(0, |last| last.number + 1);
            file.runs.push(Run { id: RunId::random(), number, from });
            file.runs.drain(..file.runs.len().saturating_sub(RUNS_MAX));
        }
        match files::save(&path, &file) {
            // A full disk must not keep a node from starting. It goes on with the last run, or with none.
            Err(error)
                if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) =>
            {
                warn!(%error, "this start is not recorded");
                file.runs = before;
            }
            saved => saved?,
        }
        Ok(Self { path, log, saved_peers: Mutex::new(file.peers.clone()), state: Mutex::new(file) })
    }

    /// Lets a stopped node take part again although the end of its redo log is about to be cut off.
    pub fn accept_cut(data: &Path) -> io::Result<()> {
        let path = data.join(layout::LINEAGE);
        let Some(file) = files::load::<LineageFile>(&path)? else { return Ok(()) };
        files::save(&path, &LineageFile { next_start: NextStart::AfterCut, ..file })
    }

    pub(crate) fn synced(&self) -> LogSequence {
        self.log.synced().unwrap_or_default()
    }

    pub(crate) fn ancestry(&self) -> Ancestry {
        Ancestry { runs: self.state.lock().runs.clone(), synced: self.log.synced() }
    }

    pub(crate) fn last_seen(&self, peer: NodeId) -> Option<LastSeen> {
        self.state.lock().peers.get(&peer).copied()
    }

    /// Whether a peer's directory is stale. `earlier` is what had been seen of the peer before it can have sent
    /// `claimed`, so a lower position in `claimed` means that its log went back.
    pub(crate) fn is_stale(&self, peer: NodeId, claimed: &Ancestry, earlier: Option<LastSeen>) -> bool {
        let mut state = self.state.lock();
        if peer == state.node {
            return claimed.run() != state.runs.last().map(|run| run.id);
        }
        let Some(seen) = state.peers.get_mut(&peer) else { return false };
        seen.is_rewound |= earlier.is_some_and(|earlier| {
            let has_less = claimed.synced.is_some_and(|synced| synced < earlier.synced);
            earlier.run == seen.run && Some(earlier.run) == claimed.run() && has_less
        });
        !claimed.continues(seen)
    }

    /// Remembers the run of a peer that is not stale.
    pub(crate) fn note_run(&self, peer: NodeId, claimed: &Ancestry) {
        let mut state = self.state.lock();
        let Some(run) = claimed.runs.last().filter(|_| peer != state.node) else { return };
        let new = LastSeen {
            run: run.id,
            number: run.number,
            synced: claimed.synced.unwrap_or_default(),
            is_rewound: false,
        };
        let seen = state.peers.entry(peer).or_insert(new);
        if seen.number < new.number {
            *seen = new;
        }
    }

    pub(crate) fn note_synced(&self, peer: NodeId, run: RunId, synced: LogSequence) {
        if let Some(seen) = self.state.lock().peers.get_mut(&peer).filter(|seen| seen.run == run) {
            seen.synced = seen.synced.max(synced);
        }
    }

    /// Saves what has been seen of the peers that are not `gone`, if that has changed. This blocks.
    pub(crate) fn save(&self, is_gone: impl Fn(NodeId) -> bool) -> io::Result<()> {
        let mut saved = self.saved_peers.lock();
        let file = {
            let mut state = self.state.lock();
            state.peers.retain(|peer, _| !is_gone(*peer));
            state.clone()
        };
        if file.peers != *saved {
            files::save(&self.path, &file)?;
            *saved = file.peers;
        }
        Ok(())
    }

    /// Notes that the node ends because its directory is stale. This blocks.
    pub(crate) fn note_refused(&self) -> io::Result<()> {
        let _writing = self.saved_peers.lock();
        let mut state = self.state.lock();
        state.next_start = NextStart::SameRun;
        files::save(&self.path, &*state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replication::Native;

    /// Runs as `(id, number, from)`.
    fn claimed(runs: &[(u64, u64, Option<u64>)], synced: u64) -> Ancestry {
        let run = |(id, number, from): &(u64, u64, Option<u64>)| Run {
            id: (*id).into(),
            number: *number,
            from: from.map(LogSequence),
        };
        Ancestry { runs: runs.iter().map(run).collect(), synced: Some(LogSequence(synced)) }
    }

    #[test]
    fn a_directory_is_stale_unless_it_continues_what_was_seen() {
        let dir = tempfile::tempdir().unwrap();
        let peer = NodeId::from(2);
        let lineage = Lineage::begin(dir.path(), 1.into(), RedoLog::volatile()).unwrap();
        let first = (10, 0, Some(0));
        let second = (11, 1, Some(5));
        lineage.note_run(peer, &claimed(&[first, second], 5));
        lineage.note_synced(peer, 11.into(), LogSequence(9));
        lineage.save(|_| false).unwrap();

        let lineage = Lineage::begin(dir.path(), 1.into(), RedoLog::volatile()).unwrap();
        for (what, runs, is_stale) in [
            ("the same run", &[first, second][..], false),
            ("a restart", &[first, second, (12, 2, Some(9))], false),
            ("a cut log", &[first, second, (12, 2, None)], false),
            ("many restarts", &[(50, 40, Some(9))], false),
            ("a copy from before the run", &[first, (21, 1, Some(5))], true),
            ("that copy, with more written", &[first, (21, 1, Some(5)), (22, 2, Some(99))], true),
            ("a snapshot from within the run", &[first, second, (12, 2, Some(8))], true),
        ] {
            assert_eq!(lineage.is_stale(peer, &claimed(runs, 9), None), is_stale, "{what}");
        }

        let overtaken = claimed(&[first, second], 8);
        assert!(!lineage.is_stale(peer, &overtaken, None), "it may have been said before the 9");
        assert!(lineage.is_stale(peer, &overtaken, lineage.last_seen(peer)));
        assert!(lineage.is_stale(peer, &claimed(&[first, second, (12, 2, Some(99))], 99), None));
    }

    #[test]
    fn a_refused_or_damaged_directory_stays_in_its_run_however_often_it_is_started() {
        let dir = tempfile::tempdir().unwrap();
        let log = RedoLog::create(&Native::shared(), &dir.path().join(layout::LOG), 0).unwrap();
        let begin = || Lineage::begin(dir.path(), 1.into(), log.clone()).unwrap();
        let refused = begin();
        refused.note_refused().unwrap();
        assert_eq!(begin().ancestry().run(), refused.ancestry().run());
        let next = begin().ancestry().run();
        assert_ne!(next, refused.ancestry().run());
        let damaged = Lineage::begin(dir.path(), 1.into(), RedoLog::volatile()).unwrap();
        assert_eq!(damaged.ancestry().run(), next);
    }
}
