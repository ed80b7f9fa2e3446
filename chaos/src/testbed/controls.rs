//! The file through which the harness steers one host's shim and relay. `shim.c` maps its first four numbers.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

/// One number in the file. Zero is always "leave things alone".
#[derive(Clone, Copy)]
pub enum Control {
    /// Counts how often the shim or the relay has interfered, which shows that a fault took effect.
    Hits,
    /// Seconds added to the wall clock.
    ClockOffset,
    /// No sync returns any more.
    PowerOff,
    /// Reads of the redo log's table files fail.
    FailLogReads,
    /// Milliseconds by which the relay holds traffic back. It adds up to half as much again at random.
    Delay,
    /// The bytes a second that the relay lets in.
    Bandwidth,
}

const SLOT_BYTES: u64 = 8;

pub struct Controls(File);

impl Controls {
    pub fn open(host_dir: &Path) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(host_dir.join("controls"))?;
        file.set_len((Control::Bandwidth as u64 + 1) * SLOT_BYTES)?;
        Ok(Self(file))
    }

    pub fn set(&self, control: Control, value: i64) -> io::Result<()> {
        self.0.write_all_at(&value.to_ne_bytes(), control as u64 * SLOT_BYTES)
    }

    pub fn get(&self, control: Control) -> io::Result<i64> {
        let mut bytes = [0; SLOT_BYTES as usize];
        self.0.read_exact_at(&mut bytes, control as u64 * SLOT_BYTES)?;
        Ok(i64::from_ne_bytes(bytes))
    }

    /// Returns the hits since the last call.
    pub fn take_hits(&self) -> io::Result<i64> {
        let hits = self.get(Control::Hits)?;
        self.set(Control::Hits, 0).map(|()| hits)
    }
}
