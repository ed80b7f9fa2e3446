//! A store with a log index and a clock that the test moves.

use std::sync::Arc;

use bytes::Bytes;
pub use serde_json::json;
use tempfile::TempDir;
pub use tiergrid_api::codec::Json;
pub use tiergrid_api::{
    ByteSize, EntryKey, ErrorCode, EventKind, Explain, Precondition, QueryRequest, Span, Tier, codec,
};
pub use tiergrid_store::*;

pub struct Replica {
    pub store: Arc<Store>,
    pub engine: Arc<Engine>,
    pub space: Arc<Space>,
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

pub fn put_action(document: &str) -> Action {
    Action::Put { document: Bytes::copy_from_slice(document.as_bytes()), lease: None }
}

pub fn put(id: &str, document: &str) -> Operation {
    Operation::Entry(step(id, put_action(document)))
}

pub fn edit_of(change: &str) -> Edit {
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

pub fn code(reply: &WriteReply) -> Option<ErrorCode> {
    if let WriteReply::Failed(problem) = reply { Some(problem.code) } else { None }
}

pub fn outcome(reply: WriteReply) -> Outcome {
    let WriteReply::Entry(outcome) = reply else { panic!("{reply:?}") };
    outcome
}

pub fn find(store: &Arc<Store>, id: &str) -> Option<Found> {
    let read = Read::Get { target: target(), key: key(id) };
    let reply = store.read_cached(&read).unwrap_or_else(|| store.read(&read).unwrap());
    let ReadReply::Get(found) = reply else { panic!("{reply:?}") };
    found
}

pub fn settings(stated: serde_json::Value) -> tiergrid_api::SpaceSettings {
    serde_json::from_str(&stated.to_string()).unwrap()
}

impl Replica {
    pub fn with(stated: serde_json::Value) -> Self {
        Self::on(Engine::new(ByteSize(128 << 20)).unwrap(), stated)
    }

    pub fn on(engine: Arc<Engine>, stated: serde_json::Value) -> Self {
        let home = TempDir::new().unwrap();
        let space = Space::new(&engine, "s".parse().unwrap(), &settings(stated)).unwrap();
        Self {
            store: Store::create(&space, &home.path().join("store")).unwrap(),
            engine,
            space,
            home,
            index: 0,
            clock: Clock(0),
        }
    }

    /// A restart. A store in memory is refilled, as it would be by a peer.
    pub fn reopen(&mut self) {
        let path = self.home.path().join("store");
        if self.store.is_in_memory() {
            let mut export = self.store.export().unwrap();
            let new = Store::create(&self.space, &path).unwrap();
            let mut import = new.import();
            while let Some(chunk) = export.next_chunk().unwrap() {
                import.write_chunk(&chunk).unwrap();
            }
            new.install_import(import).unwrap();
            self.store = new;
        } else {
            self.store.close().unwrap();
            self.store = Store::open(&self.space, &path).unwrap();
        }
    }

    pub fn finish_upkeep(&self) {
        while self.store.upkeep().unwrap() {}
    }

    /// The next command, as it would come out of the log.
    pub fn command(&mut self, requests: Vec<WriteRequest>) -> (u64, Command, Audience) {
        self.index += 1;
        let command = Command { clock: self.clock, wall: WallTime(0), requests, prefetched: Vec::new() };
        (self.index, codec::decode(&codec::encode(&command)).unwrap(), Audience::Subscribers)
    }

    pub fn apply(&mut self, requests: Vec<WriteRequest>) -> Applied {
        let command = self.command(requests);
        self.store.apply([command], &self.index.to_be_bytes()).unwrap().remove(0)
    }

    pub fn run(&mut self, request: impl Into<WriteRequest>) -> WriteReply {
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
        self.apply(vec![Operation::Verify.into()]).digest_snapshot.unwrap().digest(|| true).unwrap().unwrap()
    }
}

pub fn request(body: serde_json::Value) -> QueryRequest {
    serde_json::from_str(&body.to_string()).unwrap()
}

impl Replica {
    /// Writes documents under their ids.
    pub fn load(&mut self, documents: impl IntoIterator<Item = (String, String)>) {
        let entries = documents.into_iter().map(|(id, document)| (key(&id), document.into())).collect();
        assert_eq!(
            self.run(Operation::Bulk { target: target(), entries, lease: None }),
            WriteReply::Bulk(Vec::new())
        );
    }

    /// Declares indexes, without building them. Each is its fields joined by commas, with a final `!` if it is unique.
    pub fn declare_indexes(&mut self, names: &[&str]) {
        let index = |name: &&str| json!({"fields": name.trim_end_matches('!').split(',').collect::<Vec<_>>(), "unique": name.ends_with('!')});
        let declaration = json!({"indexes": names.iter().map(index).collect::<Vec<_>>()});
        self.run(declare(self.index + 1, 0, &declaration.to_string()));
    }

    pub fn build_indexes(&mut self) {
        while let Some(name) = self.store.type_to_index() {
            self.run(Operation::BuildIndex(name));
        }
        self.finish_upkeep();
    }

    pub fn ask(&self, query: &Query) -> Answer {
        let read = codec::decode(&codec::encode(&Read::Query(Arc::new(query.clone())))).unwrap();
        match codec::decode(&codec::encode(&self.store.read(&read).unwrap())).unwrap() {
            ReadReply::Query(answer) => *answer,
            other => panic!("{other:?}"),
        }
    }

    pub fn page(&self, query: &Query) -> (Hits, Explain) {
        let Answer { matches: Matches::Page(page), explain, .. } = self.ask(query) else {
            panic!("not a page")
        };
        (page, explain)
    }

    /// Finds some candidates, and gives the sweep that would work on them.
    pub fn sweep(&self, request: &QueryRequest, limit: usize, action: SweepAction) -> Operation {
        let mut query =
            Query::candidates(target(), request, matches!(action, SweepAction::Take { .. })).unwrap();
        query.limit = limit;
        let (page, _) = self.page(&query);
        let candidates = page.hits.into_iter().map(|hit| hit.key).collect();
        Operation::Sweep(Box::new(Sweep {
            target: target(),
            filter: query.filter,
            candidates,
            more: page.cutoff.is_some(),
            action,
        }))
    }
}
