//! Processes, each with a Tokio runtime of its own, and the loop that gives them their turns.
//!
//! A turn lasts until the runtime would sleep. It then asks `epoll_wait` to wait until its next timer, which tells us
//! when its next turn is due. A process that is killed is never run again and nothing of it is dropped, as in life.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::mem;
use std::task::{Poll, Waker};
use std::time::Duration;

use actix::{ArbiterHandle, System, SystemRunner};

use super::agenda::{self, Event};
use super::conditions::{self, Condition};
use super::machine::{CURRENT, MACHINES, Machine, Process};
use super::{clock, trace};

/// A runtime that has looked for events this often in one turn is busy, and time must pass for it to get anywhere.
const POLLS_PER_TURN_MAX: u32 = 200;
const BUSY_TURN: Duration = Duration::from_millis(1);
const NEVER: Duration = Duration::MAX;
/// The harness's place in the table, after the machines.
const HARNESS: usize = MACHINES;

#[derive(Default)]
struct Slot {
    /// Absent while nothing runs on the machine.
    system: Option<&'static SystemRunner>,
    started: u32,
    at_exit: Vec<Event>,
}

/// The turn that is under way.
#[derive(Default)]
struct Turn {
    polls: u32,
    /// Once it is over: how long the runtime wants to sleep.
    sleeps_for: Option<Duration>,
    waker: Option<Waker>,
}

thread_local! {
    static SLOTS: RefCell<[Slot; MACHINES + 1]> = RefCell::default();
    static DUE: [Cell<Duration>; MACHINES + 1] = const { [const { Cell::new(NEVER) }; MACHINES + 1] };
    static TURN: RefCell<Turn> = RefCell::default();
}

/// Runs code as a process, with its clocks and its disk, or as the harness.
pub fn enter<T>(process: Option<Process>, work: impl FnOnce() -> T) -> T {
    let before = CURRENT.replace(process);
    clock::show(process.map(|it| it.machine));
    let outcome = work();
    CURRENT.set(before);
    clock::show(before.map(|it| it.machine));
    outcome
}

fn start<F: Future<Output = ()> + 'static>(slot: usize, main: impl FnOnce(ArbiterHandle) -> F) {
    let runtime =
        || tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime can be made");
    let system = Box::leak(Box::new(System::with_tokio_rt(runtime)));
    drop(system.runtime().spawn(main(System::current().arbiter().clone())));
    SLOTS.with_borrow_mut(|slots| slots[slot].system = Some(system));
    set_due(slot, clock::now());
}

/// Starts the harness's own runtime, which has the true time and is never paused.
pub fn start_harness(main: impl Future<Output = ()> + 'static) {
    start(HARNESS, |_| main);
}

/// Starts a process on a machine that has none. Call it from an event, not from within a runtime.
pub fn spawn<F: Future<Output = ()> + 'static>(
    machine: Machine,
    main: impl FnOnce(Process, ArbiterHandle) -> F,
) {
    let number = SLOTS.with_borrow_mut(|slots| {
        slots[machine.0].started += 1;
        slots[machine.0].started
    });
    let process = Process { machine, number };
    enter(Some(process), || start(machine.0, |arbiter| main(process, arbiter)));
}

pub fn running_on(machine: Machine) -> Option<Process> {
    SLOTS.with_borrow(|slots| {
        slots[machine.0].system.map(|_| Process { machine, number: slots[machine.0].started })
    })
}

pub fn is_alive(process: Process) -> bool {
    running_on(process.machine) == Some(process)
}

/// Has `event` happen when a process that is alive ends.
pub fn at_exit(process: Process, event: impl FnOnce() + 'static) {
    if is_alive(process) {
        SLOTS.with_borrow_mut(|slots| slots[process.machine.0].at_exit.push(Box::new(event)));
    }
}

/// Ends a machine's process. If that is in its turn, whatever it still does has no effect.
pub fn kill(machine: Machine) {
    let at_exit = SLOTS.with_borrow_mut(|slots| {
        slots[machine.0].system = None;
        mem::take(&mut slots[machine.0].at_exit)
    });
    agenda::after(Duration::ZERO, || at_exit.into_iter().for_each(|event| event()));
}

fn set_due(slot: usize, time: Duration) {
    DUE.with(|due| due[slot].set(time.min(due[slot].get())));
}

/// Gives a machine's process a turn, since one of its tasks may have been woken.
pub fn wake(machine: Machine) {
    set_due(machine.0, clock::now());
}

pub fn wake_harness() {
    set_due(HARNESS, clock::now());
}

/// Called in place of `epoll_wait`.
pub(super) fn note_wait(timeout: Option<Duration>) {
    let waker = TURN.with_borrow_mut(|turn| {
        turn.polls += 1;
        turn.sleeps_for = match timeout {
            Some(Duration::ZERO) => (turn.polls >= POLLS_PER_TURN_MAX).then_some(BUSY_TURN),
            timeout => Some(timeout.unwrap_or(NEVER)),
        };
        turn.sleeps_for.and_then(|_| turn.waker.take())
    });
    waker.into_iter().for_each(Waker::wake);
}

/// Runs a runtime until it would sleep, and returns for how long.
fn run_until_idle(system: &SystemRunner) -> Duration {
    TURN.take();
    system.block_on(poll_fn(|context| {
        TURN.with_borrow_mut(|turn| {
            turn.waker = Some(context.waker().clone());
            turn.sleeps_for.map_or(Poll::Pending, Poll::Ready)
        })
    }))
}

/// Does the next thing that is due. Returns the process, if that was a node's turn.
pub fn step() -> Option<Process> {
    let earliest = DUE.with(|due| due.iter().map(Cell::get).zip(0..).min());
    let (time, slot) = earliest.expect("there are slots");
    if let Some((time, event)) = agenda::take_next(time) {
        clock::advance_to(time);
        enter(None, event);
        return None;
    }
    assert!(time != NEVER, "everything waits, and nothing is due");
    clock::advance_to(time);
    DUE.with(|due| due[slot].set(NEVER));
    let system = SLOTS.with_borrow(|slots| slots[slot].system)?;
    let machine = (slot != HARNESS).then_some(Machine(slot));
    if let Some(machine) = machine.filter(|machine| conditions::holds(Condition::Paused(*machine))) {
        conditions::when_lifted(move || wake(machine));
        return None;
    }
    trace::add(&[slot as u8]);
    let process = machine.and_then(running_on);
    let sleeps_for = enter(process, || run_until_idle(system));
    if sleeps_for != NEVER {
        set_due(slot, clock::now() + clock::true_duration(machine, sleeps_for));
    }
    process.filter(|process| is_alive(*process))
}
