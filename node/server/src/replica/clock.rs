//! A replica's estimate of its partition's clock.
//!
//! The clock is advanced by monotonic elapsed time alone. The primary has it, and every backup keeps a copy
//! that it took from the primary and that can only be behind, so a successor goes on where the primary was.
//! Wall time is used only when no replica that answers has such a copy, which takes a restart of a majority.

use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_store::{Clock, WallTime};

#[derive(Default)]
pub struct PartitionClock(Mutex<Option<(Clock, Instant)>>);

/// What a replica says when it is asked the time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ClockReading {
    pub clock: Option<Clock>,
    pub wall: WallTime,
}

pub fn wall_time() -> WallTime {
    WallTime(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64)
}

fn advanced((clock, since): (Clock, Instant)) -> Clock {
    Clock(clock.0 + since.elapsed().as_millis() as u64)
}

impl PartitionClock {
    pub fn now(&self) -> Option<Clock> {
        self.0.lock().map(advanced)
    }

    pub fn reading(&self) -> ClockReading {
        ClockReading { clock: self.now(), wall: wall_time() }
    }

    /// Takes the primary's reading.
    pub fn follow(&self, clock: Clock) {
        *self.0.lock() = Some((clock, Instant::now()));
    }

    /// Sets a new primary's clock, from the stamp of the last applied command and the replicas' readings, including
    /// its own.
    pub fn take_over(&self, (stamped, stamped_at): (Clock, WallTime), readings: &[ClockReading]) {
        let kept = readings.iter().filter_map(|reading| reading.clock).max();
        // The earliest wall clock counts, so that one that is ahead ends no lease early.
        let wall = readings.iter().map(|reading| reading.wall).min().unwrap_or(stamped_at);
        let bridged = Clock(stamped.0 + wall.0.saturating_sub(stamped_at.0));
        self.follow(kept.unwrap_or(bridged).max(stamped));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn taken_over(readings: &[(Option<u64>, u64)]) -> u64 {
        let readings: Vec<_> = readings
            .iter()
            .map(|(clock, wall)| ClockReading { clock: clock.map(Clock), wall: WallTime(*wall) })
            .collect();
        let clock = PartitionClock::default();
        clock.take_over((Clock(100), WallTime(5000)), &readings);
        clock.0.lock().unwrap().0.0
    }

    #[test]
    fn wall_time_counts_only_when_nobody_kept_the_clock() {
        assert_eq!(taken_over(&[(None, 9_000_000), (Some(130), 0)]), 130);
        assert_eq!(taken_over(&[(None, 9_000_000), (None, 5040)]), 140);
    }

    #[test]
    fn the_clock_never_goes_back() {
        assert_eq!(taken_over(&[(Some(90), 5000)]), 100);
        assert_eq!(taken_over(&[(None, 10)]), 100);
    }
}
