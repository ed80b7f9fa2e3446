//! A store with a log index and a clock that the test moves.

use std::sync::Arc;

use bytes::Bytes;
use tempfile::TempDir;
pub use tiergrid_api::codec::Json;
pub use tiergrid_api::{ByteSize, EntryKey, ErrorCode, EventKind, Precondition, Span, Tier, codec};
pub use tiergrid_store::*;

pub struct Replica {
    pub store: Arc<Store>,
    pub engine: Arc<Engine>,
    pub home: TempDir,
    pub index: u64,
    pub clock: Clock,
}

pub fn target() -> TypeRef {
    TypeRef { name: "t".parse().unwrap(), layout: Revision(0) }
}

pub fn key(id: &str) -> EntryKey {
    EntryKey { id: id.parse().unwrap(), routing: None }
}

pub fn step(id: &str, action: Action) -> Step {
    Step::new(target(), key(id), action)
}

pub fn putting(document: &str) -> Action {
    Action::Put { document: Bytes::copy_from_slice(document.as_bytes()), lease: None }
}

pub fn put(id: &str, document: &str) -> Operation {
    Operation::Entry(step(id, putting(document)))
}

pub fn changing(change: &str) -> Edit {
    Edit::change(&serde_json::from_str(change).unwrap()).unwrap()
}

pub fn declare(revision: u64, layout: u64, declaration: &str) -> Operation {
    let declaration = Json(serde_json::from_str(declaration).unwrap());
    Operation::Declare {
        name: target().name,
        revision: Revision(revision),
        layout: Revision(layout),
        declaration,
    }
}

pub fn code(reply: &Reply) -> Option<ErrorCode> {
    if let Reply::Failed(problem) = reply { Some(problem.code) } else { None }
}

pub fn outcome(reply: Reply) -> Outcome {
    let Reply::Entry(outcome) = reply else { panic!("{reply:?}") };
    outcome
}

pub fn find(store: &Store, id: &str) -> Option<Found> {
    let read = Read::Get { target: target(), key: key(id) };
    let reply = store.read_cached(&read).unwrap_or_else(|| store.read(&read).unwrap());
    let ReadReply::Get(found) = reply else { panic!("{reply:?}") };
    found
}

impl Replica {
    pub fn new() -> Self {
        let (home, engine) = (TempDir::new().unwrap(), Engine::new(ByteSize(128 << 20)).unwrap());
        Self {
            store: Store::create(&engine, &home.path().join("store")).unwrap(),
            engine,
            home,
            index: 0,
            clock: Clock(0),
        }
    }

    pub fn reopen(&mut self) {
        self.store.close().unwrap();
        self.store = Store::open(&self.engine, &self.home.path().join("store")).unwrap();
    }

    /// The next command, as it would come out of the log.
    pub fn command(&mut self, requests: Vec<Request>) -> (u64, Command) {
        self.index += 1;
        let command = Command { clock: self.clock, wall: WallTime(0), requests };
        (self.index, codec::decode(&codec::encode(&command)).unwrap())
    }

    pub fn apply(&mut self, requests: Vec<Request>) -> Applied {
        let command = self.command(requests);
        self.store.apply([command], &self.index.to_be_bytes()).unwrap().remove(0)
    }

    pub fn run(&mut self, request: impl Into<Request>) -> Reply {
        self.apply(vec![request.into()]).replies.remove(0)
    }

    pub fn tick(&mut self, clock: u64) -> Vec<Effect> {
        self.clock = Clock(clock);
        self.apply(Vec::new()).effects
    }

    pub fn document(&self, id: &str) -> Option<String> {
        find(&self.store, id).map(|found| String::from_utf8(found.entry.document.to_vec()).unwrap())
    }

    pub fn digest(&mut self) -> u128 {
        self.apply(vec![Operation::Verify.into()]).frozen.unwrap().digest(|| true).unwrap().unwrap()
    }
}
