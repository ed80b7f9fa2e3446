//! What the replicas of each space share on this node.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tiergrid_cluster::SpaceId;
use tiergrid_store::{Engine, Space};

use super::Assignment;

/// A space lives as long as one of its stores does.
#[derive(Default)]
pub struct Spaces(Mutex<HashMap<SpaceId, Weak<Space>>>);

impl Spaces {
    pub fn of(&self, engine: &Arc<Engine>, assignment: &Assignment) -> io::Result<Arc<Space>> {
        let mut spaces = self.0.lock();
        let described = &assignment.space;
        if let Some(space) = spaces.get(&described.id).and_then(Weak::upgrade) {
            return Ok(space);
        }
        let space = Space::new(engine, described.name.clone(), &described.settings);
        let space = space.map_err(|problem| io::Error::other(problem.detail))?;
        spaces.retain(|_, space| space.strong_count() > 0);
        spaces.insert(described.id, Arc::downgrade(&space));
        Ok(space)
    }

    pub fn all(&self) -> Vec<Arc<Space>> {
        self.0.lock().values().filter_map(Weak::upgrade).collect()
    }
}
