//! Rare branches and critical moments, which the code marks as it passes them.
//!
//! The simulator counts them, so that a blind spot shows, and aims faults at them. In any build but one that can have
//! [bugs planted](tiergrid_api::planted) in it, a mark compiles to nothing.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

macro_rules! branches {
    ($($(#[$doc:meta])* $name:ident,)+) => {
        /// A place in the code.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum Branch { $($(#[$doc])* $name,)+ }

        impl Branch {
            /// All of them.
            pub const ALL: &[Self] = &[$(Self::$name,)+];
        }
    };
}

branches! {
    /// A member begins to store a vote for a candidate.
    VoteSaving,
    /// A vote waits for a promise that was given while it was being decided.
    VoteHeldBack,
    /// A member that has just started abstains.
    VoteRefusedAfterStart,
    /// A member refuses a candidate for the sake of a promise, or of a quiescent group's vote lease.
    VoteRefusedByLease,
    /// A follower cannot dial its silent leader, and drops the rest of its vote lease.
    LeaderGivenUp,
    /// A member becomes the leader.
    Elected,
    /// A leader sends records to a follower.
    RecordsSent,
    /// A follower lacks the record before those that it was sent.
    AppendGap,
    /// A follower knows a later leader than the sender.
    AppendSuperseded,
    /// A heartbeat's reply comes after openraft has stopped waiting.
    HeartbeatLate,
    /// A leader sends coalesced heartbeats.
    Quiescent,
    /// A leader loses its lead with a proposal in its log.
    ProposalInDoubt,
    /// A leader gives up its lease, to hand over.
    LeaderTransfer,
    /// A leader whose disk has stalled tries to hand over.
    StalledLeaderTransfer,
    /// A follower removes records that a later leader does not have.
    LogTruncated,
    /// The start of a log is removed.
    LogPurged,
    /// Records are read that are no longer in memory.
    LogReadFromDisk,
    /// A write of a redo log fails.
    LogWriteFailed,
    /// A redo log is opened again after a failure.
    LogReopened,
    /// An owner of a directory on central storage finds that it no longer is.
    FenceLost,
    /// A leader begins to send a checkpoint.
    CheckpointSending,
    /// A follower stores a chunk of a checkpoint.
    CheckpointReceiving,
    /// A follower begins to install a checkpoint.
    CheckpointInstalling,
    /// A checkpoint is not delivered.
    CheckpointFailed,
    /// A follower drops a checkpoint whose sender has gone.
    CheckpointAbandoned,
    /// A witness is told to skip records that its leader has purged.
    WitnessSkipped,
    /// A leader holds proposals back, until the copies have the whole log.
    ProposalsHeld,
    /// A leader makes a copy that is to vote a learner first.
    CopyReadmitted,
    /// A leader proposes a change of its group.
    MembershipProposed,
    /// A leader finds a change of voters half done.
    JointMembershipResumed,
    /// A member goes on alone, after its majority was lost for good.
    MembershipForced,
    /// The coordinator gives a new replica its vote.
    MovePromoted,
    /// The coordinator gives up a replica that cannot catch up.
    MoveCancelled,
    /// The coordinator takes back a change of voters that the group cannot make.
    SwapReverted,
    /// The coordinator gives up a directory that its last owner keeps locked.
    DirectoryRebuilt,
    /// The coordinator gives up the transfer of a directory.
    DirectoryReturned,
    /// A node takes a directory that its last owner did not close.
    TakeOverContested,
    /// A replica stops for an error, or cannot start.
    ReplicaFailed,
    /// A replica is kept out of its group, because it may have lost state.
    ReplicaSuspended,
    /// A node empties its data directory, to be refilled.
    NodeRefilled,
    /// A connection to a peer is given up as silent.
    LinkSilent,
    /// A forwarded call is given up because the partition has a new primary.
    CallSuperseded,
}

static OBSERVER: OnceLock<fn(Branch)> = OnceLock::new();

/// Has `observer` called at each mark. It may be called under any lock. Only the first call has an effect.
pub fn observe(observer: fn(Branch)) {
    OBSERVER.get_or_init(|| observer);
}

impl Branch {
    /// Marks that the code has come here.
    #[inline(always)]
    pub fn reach(self) {
        self.reach_if(true);
    }

    /// The same, if `condition` holds.
    #[inline(always)]
    pub fn reach_if(self, condition: bool) {
        if tiergrid_api::planted::ENABLED
            && condition
            && let Some(observer) = OBSERVER.get()
        {
            observer(self);
        }
    }
}
