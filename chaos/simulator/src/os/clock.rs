//! True time, and what each machine's clocks make of it.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use super::machine::{MACHINES, Machine};
use super::random;

/// What a monotonic clock shows when the simulation begins. Code may subtract from it.
const UPTIME: Duration = Duration::from_secs(100_000);
/// What a wall clock shows then: the first day of 2030.
const EPOCH: Duration = Duration::from_secs(1_893_456_000);
/// The least time between two things that happen. Readings in between differ by nanoseconds, so no two are equal.
pub const TICK: Duration = Duration::from_micros(1);

#[derive(Clone, Copy)]
struct Clock {
    /// At this true time it had advanced by `advanced`.
    since: Duration,
    advanced: Duration,
    rate: f64,
    /// What its monotonic clock and its wall clock show beyond that.
    uptime: Duration,
    epoch: Duration,
}

const TRUE: Clock =
    Clock { since: Duration::ZERO, advanced: Duration::ZERO, rate: 1.0, uptime: UPTIME, epoch: EPOCH };

impl Clock {
    fn advanced(&self) -> Duration {
        let passed = now() - self.since;
        self.advanced + if self.rate == 1.0 { passed } else { passed.mul_f64(self.rate) }
    }
}

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static CLOCKS: RefCell<[Clock; MACHINES]> = const { RefCell::new([TRUE; MACHINES]) };
    /// The monotonic and the wall clock that the running code reads.
    static SHOWN: Cell<(Duration, Duration)> = const { Cell::new((UPTIME, EPOCH)) };
    static READINGS: Cell<u32> = const { Cell::new(0) };
}

/// The true time since the simulation began.
pub fn now() -> Duration {
    NOW.get()
}

/// Moves on to `time`, or by a tick if that is later.
pub(super) fn advance_to(time: Duration) {
    NOW.set(time.max(now() + TICK));
    READINGS.set(0);
}

fn of(machine: Option<Machine>) -> Clock {
    machine.map_or(TRUE, |machine| CLOCKS.with_borrow(|clocks| clocks[machine.0]))
}

/// Has the running code read a machine's clocks, or the true ones.
pub(super) fn show(machine: Option<Machine>) {
    let clock = of(machine);
    let advanced = clock.advanced();
    SHOWN.set((clock.uptime + advanced, clock.epoch + advanced));
}

/// How long it truly takes for `time` to pass on a machine's clock.
pub(super) fn true_duration(machine: Option<Machine>, time: Duration) -> Duration {
    time.div_f64(of(machine).rate)
}

pub(super) fn read_monotonic() -> Duration {
    READINGS.set((READINGS.get() + 1).min(800));
    SHOWN.get().0 + Duration::from_nanos(READINGS.get().into())
}

pub(super) fn read_wall() -> Duration {
    SHOWN.get().1
}

/// Keeps the machines' periodic work from falling on the same moments.
pub(super) fn spread_uptimes() {
    CLOCKS.with_borrow_mut(|clocks| {
        clocks.iter_mut().for_each(|clock| clock.uptime += random::about(Duration::from_secs(2)))
    });
}

/// Makes both of a machine's clocks run at `rate` times the true speed.
pub fn set_rate(machine: Machine, rate: f64) {
    let clock = of(Some(machine));
    CLOCKS.with_borrow_mut(|clocks| {
        clocks[machine.0] = Clock { since: now(), advanced: clock.advanced(), rate, ..clock }
    });
}

/// Makes a machine's wall clock jump.
pub fn shift_wall(machine: Machine, seconds: i64) {
    let shifted = of(Some(machine)).epoch.as_secs().saturating_add_signed(seconds);
    CLOCKS.with_borrow_mut(|clocks| clocks[machine.0].epoch = Duration::from_secs(shifted));
}
