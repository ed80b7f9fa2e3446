//! A closed loop of calls, and the keys and documents that `tiergrid bench` would use for them.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use futures_util::stream::FuturesUnordered;
use hdrhistogram::Histogram;
use rand::RngExt;
use rand::distr::{Alphanumeric, SampleString};
use rand_distr::Zipf;
use serde::Deserialize;
use tiergrid_api::Consistency;
use tokio::time::timeout;

use crate::Options;

/// Far above what a healthy call needs: it only ends a run whose server hangs.
const STALL_TIMEOUT: Duration = Duration::from_secs(180);
const ZIPF_EXPONENT: f64 = 0.99;
/// Far more than a storage block, so that compression finds no repeats.
const NOISE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spread {
    Uniform,
    Zipfian,
}

/// A load of gets and puts.
#[derive(Clone, Copy)]
pub struct Mix {
    pub read_percent: u8,
    pub spread: Spread,
    pub consistency: Consistency,
    /// The entries in each request.
    pub batch: u32,
    pub connections: u16,
    pub keys: u32,
    pub value_size: usize,
}

impl Mix {
    pub fn writes(options: &Options) -> Self {
        Self {
            read_percent: 0,
            spread: Spread::Uniform,
            consistency: Consistency::Lease,
            batch: 1,
            connections: options.connections,
            keys: options.keys,
            value_size: options.value_size.into(),
        }
    }

    pub fn reads(options: &Options) -> Self {
        Self { read_percent: 100, ..Self::writes(options) }
    }
}

/// Draws the calls of a [`Mix`].
pub struct Draw {
    mix: Mix,
    zipf: Zipf<f64>,
    noise: String,
}

pub fn id(key: u32) -> String {
    format!("{key:010}")
}

/// What every document of an id starts with.
pub fn opening(id: &str) -> String {
    [r#"{"k":""#, id, r#"","v":""#].concat()
}

impl Draw {
    pub fn new(mix: Mix) -> Result<Self> {
        let noise = Alphanumeric.sample_string(&mut rand::rng(), NOISE_BYTES + mix.value_size);
        Ok(Self { mix, zipf: Zipf::new(mix.keys.into(), ZIPF_EXPONENT)?, noise })
    }

    pub fn is_read(&self) -> bool {
        rand::random_range(0..100) < self.mix.read_percent
    }

    pub fn id(&self) -> String {
        id(match self.mix.spread {
            Spread::Uniform => rand::random_range(0..self.mix.keys),
            Spread::Zipfian => rand::rng().sample(self.zipf) as u32 - 1,
        })
    }

    pub fn document(&self, id: &str) -> String {
        let opening = opening(id);
        let closing = r#""}"#;
        let filler = self.mix.value_size - opening.len() - closing.len();
        [&opening, &self.noise[rand::random_range(0..NOISE_BYTES)..][..filler], closing].concat()
    }
}

/// What a load generator reports. An operation is an entry or a query; latencies are those of requests.
#[derive(Clone, Copy, Deserialize)]
pub struct Figures {
    pub operations: u64,
    pub per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
}

impl Figures {
    /// Of one chunk of work that is timed whole.
    pub fn of_whole(operations: u64, time: Duration) -> Self {
        let per_second = operations as f64 / time.as_secs_f64();
        let ms = time.as_secs_f64() * 1e3;
        Self { operations, per_second, p50_ms: ms, p99_ms: ms, p999_ms: ms }
    }
}

/// Has each worker make one call after another until the time is up. A call does `batch` operations.
pub async fn closed_loop<W>(
    workers: impl IntoIterator<Item = W>,
    (duration, batch): (Duration, u32),
    call: impl AsyncFn(&mut W) -> Result<()>,
) -> Result<Figures> {
    let micros = RefCell::new(Histogram::<u64>::new(3)?);
    let start = Instant::now();
    let work = async |mut worker: W| {
        let mut began = Instant::now();
        while began < start + duration {
            call(&mut worker).await?;
            let ended = Instant::now();
            micros.borrow_mut().record((ended - began).as_micros() as u64)?;
            began = ended;
        }
        anyhow::Ok(())
    };
    // Unconstrained, because all the workers are one task, which tokio would keep interrupting.
    let all = workers.into_iter().map(work).collect::<FuturesUnordered<_>>().try_collect::<()>();
    timeout(duration + STALL_TIMEOUT, tokio::task::unconstrained(all))
        .await
        .context("a server stalled")??;
    let micros = micros.borrow();
    let operations = micros.len() * u64::from(batch);
    let at = |q| micros.value_at_quantile(q) as f64 / 1000.0;
    let per_second = operations as f64 / start.elapsed().as_secs_f64();
    Ok(Figures { operations, per_second, p50_ms: at(0.5), p99_ms: at(0.99), p999_ms: at(0.999) })
}
