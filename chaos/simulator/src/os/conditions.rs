//! What is wrong with the machines and their links at this moment. Conditions overlap freely.

use std::cell::RefCell;
use std::mem;
use std::time::Duration;

use super::agenda::{self, Event};
use super::machine::Machine;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    /// Its process gets no time. Its kernel still takes connections and data.
    Paused(Machine),
    /// No process is started on it.
    KeptDown(Machine),
    /// No packet reaches or leaves it.
    Unplugged(Machine),
    /// No packet gets through in this direction.
    Cut {
        from: Machine,
        to: Machine,
    },
    /// Nothing gets through on the connections that `caller` opens.
    Firewall {
        caller: Machine,
        callee: Machine,
    },
    /// Every new connection from another machine is refused at once.
    Rejects(Machine),
    Delay {
        from: Machine,
        to: Machine,
        by: Duration,
    },
    /// Some of its connections stand still, and `pick` says which.
    Frozen {
        machine: Machine,
        pick: u64,
    },
    /// Each write on one of its connections may break off after any byte.
    Resets {
        machine: Machine,
        chance: f64,
    },
    Stalled(Machine, DiskPart),
    /// Each call to its disk may fail.
    DiskErrors {
        machine: Machine,
        chance: f64,
    },
    /// Its disk says that it has no room.
    DiskNearlyFull(Machine),
    /// Its files cannot grow.
    DiskFull(Machine),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskPart {
    /// The writes of redo logs.
    Log,
    /// Everything else that the spaces do.
    Stores,
    All,
}

#[derive(Default)]
struct Conditions {
    in_force: Vec<Condition>,
    waiting: Vec<Event>,
}

thread_local!(static CONDITIONS: RefCell<Conditions> = RefCell::default());

/// Conditions that hold until this is dropped.
#[must_use]
#[derive(Default)]
pub struct Imposed(Vec<Condition>);

pub fn impose(conditions: impl IntoIterator<Item = Condition>) -> Imposed {
    let imposed = Vec::from_iter(conditions);
    CONDITIONS.with_borrow_mut(|all| all.in_force.extend(&imposed));
    Imposed(imposed)
}

impl Drop for Imposed {
    fn drop(&mut self) {
        let waiting = CONDITIONS.with_borrow_mut(|all| {
            for lifted in &self.0 {
                let found = all.in_force.iter().position(|it| it == lifted);
                all.in_force.remove(found.expect("it was imposed"));
            }
            mem::take(&mut all.waiting)
        });
        waiting.into_iter().for_each(|event| agenda::after(Duration::ZERO, event));
    }
}

pub fn with<T>(read: impl FnOnce(&[Condition]) -> T) -> T {
    CONDITIONS.with_borrow(|all| read(&all.in_force))
}

pub fn holds(condition: Condition) -> bool {
    with(|all| all.contains(&condition))
}

/// Has `event` happen when any condition is next lifted.
pub fn when_lifted(event: impl FnOnce() + 'static) {
    CONDITIONS.with_borrow_mut(|all| all.waiting.push(Box::new(event)));
}
