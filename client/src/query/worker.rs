//! A loop that processes a work queue: it takes each job with a hold, and deletes it when it is done.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use tiergrid_api::{Envelope, ErrorCode};
use tokio::sync::watch;

use super::{Query, WAIT_SLICE_MAX};
use crate::entries::decoded;
use crate::{Error, Result};

/// Keeps a worker from spinning while the cluster is short of memory or disk.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

impl<T> Query<T> {
    /// A worker that takes each match as a job and holds it for `hold`, which should be well above a job's length.
    pub fn worker(self, hold: Duration) -> Worker<T> {
        Worker { query: self, hold, concurrency: 1, on_error: Arc::new(drop) }
    }
}

/// Takes jobs, runs a function on each, and deletes those that it succeeded on.
///
/// A job whose function fails, or whose worker dies, comes back when its hold ends. So each job is *finished* exactly
/// once, but may be *started* more often: make the function safe to repeat.
///
/// ```
/// # tiergrid_client::doctest!(|orders: Entries<Order>| {
/// let drained = async {
///     while orders.query().count().await.ok() != Some(0) {
///         tokio::time::sleep(Duration::from_millis(20)).await;
///     }
/// };
/// let ship = async |order: tiergrid_client::Envelope<Order>| {
///     println!("shipping to {}", order.value.customer);
///     Ok::<(), std::io::Error>(())
/// };
/// let worked = orders.query().worker(Duration::from_secs(30)).concurrency(2).run_until(drained, ship).await?;
/// assert_eq!(worked.finished, 3);
/// # });
/// ```
#[must_use = "a worker does nothing until it is run"]
pub struct Worker<T> {
    query: Query<T>,
    hold: Duration,
    concurrency: usize,
    on_error: Arc<dyn Fn(Error) + Send + Sync>,
}

impl<T> std::fmt::Debug for Worker<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Worker")
            .field("hold", &self.hold)
            .field("concurrency", &self.concurrency)
            .finish_non_exhaustive()
    }
}

/// What a [`Worker`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Worked {
    /// Jobs that it did and deleted.
    pub finished: u64,
    /// Jobs that the function failed on, or that do not fit the Rust type.
    pub failed: u64,
    /// Jobs that it did but could not delete, mostly because their hold had ended and another worker had them.
    pub unconfirmed: u64,
}

impl<T: DeserializeOwned> Worker<T> {
    /// How many jobs run at once, all on the task that awaits the worker. The default is 1.
    pub fn concurrency(self, jobs: usize) -> Self {
        Self { concurrency: jobs.max(1), ..self }
    }

    /// Sets a callback for the errors that do not stop the worker: an unavailable cluster, a job that does not fit
    /// the Rust type, a hold that ended too soon.
    pub fn on_error(self, report: impl Fn(Error) + Send + Sync + 'static) -> Self {
        Self { on_error: Arc::new(report), ..self }
    }

    /// Works until `stop` completes, then lets the jobs that are running end. It fails only if its take is refused
    /// for good, as when the space is dropped.
    pub async fn run_until<F, E>(self, stop: impl Future, work: impl Fn(Envelope<T>) -> F) -> Result<Worked>
    where
        F: Future<Output = Result<(), E>>,
    {
        let stopping = watch::Sender::new(false);
        let run = || self.run(&stopping, &work).inspect(|_| _ = stopping.send_replace(true));
        let mut all = pin!(join_all(std::iter::repeat_with(run).take(self.concurrency)));
        let outcomes = tokio::select! {
            outcomes = &mut all => outcomes,
            () = stop.map(drop) => {
                stopping.send_replace(true);
                all.await
            }
        };
        outcomes.into_iter().try_fold(Worked::default(), |sum, worked| {
            let Worked { finished, failed, unconfirmed } = worked?;
            Ok(Worked {
                finished: sum.finished + finished,
                failed: sum.failed + failed,
                unconfirmed: sum.unconfirmed + unconfirmed,
            })
        })
    }

    async fn run<F, E>(
        &self,
        stopping: &watch::Sender<bool>,
        work: impl Fn(Envelope<T>) -> F,
    ) -> Result<Worked>
    where
        F: Future<Output = Result<(), E>>,
    {
        let mut worked = Worked::default();
        let mut stopping = stopping.subscribe();
        loop {
            // A take that is cancelled here may have held a job, which then comes back.
            let job = tokio::select! {
                biased;
                () = stopping.wait_for(|stopping| *stopping).map(drop) => return Ok(worked),
                job = self.next_job() => job?,
            };
            let finish = self.query.entries.cast::<Box<RawValue>>().delete(&job).if_version(job.version);
            let done = match decoded(job).map_err(&*self.on_error) {
                Ok(job) => work(job).await.is_ok(),
                Err(()) => false,
            };
            if !done {
                worked.failed += 1;
            } else if let Ok(Some(_)) = finish.await.map_err(&*self.on_error) {
                worked.finished += 1;
            } else {
                worked.unconfirmed += 1;
            }
        }
    }

    async fn next_job(&self) -> Result<Envelope<Box<RawValue>>> {
        loop {
            match self.query.cast().limit(1).wait(WAIT_SLICE_MAX).take().hold(self.hold).await {
                Ok(mut jobs) if !jobs.is_empty() => return Ok(jobs.remove(0)),
                Ok(_) => {}
                Err(error) if error.code().map(ErrorCode::status).is_none_or(|status| status < 500) => {
                    return Err(error);
                }
                Err(error) => {
                    (self.on_error)(error);
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }
}
