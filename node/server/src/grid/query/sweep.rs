//! Clearing or changing all matches, in steps of bounded size.
//!
//! Each partition is gone through by id, so an entry is met once even if the change moves it in an index. Every step
//! has a token, and its reply says where the next begins: a repeat retraces the steps that were done.

use futures_util::StreamExt;
use futures_util::stream::iter;
use tiergrid_api::{ErrorCode, Explain, PartitionId, Problem, QueryRequest};
use tiergrid_store::{
    Edit, Filter, Matches, Operation, Position, Query, Sweep, SweepAction, WriteReply, WriteRequest,
};

use super::{Explained, HEAVY_FAN_OUT, Search};
use crate::grid::resolved_type::{AttemptError, ResolvedType};
use crate::grid::router::unexpected_reply;
use crate::grid::{Grid, Idempotency, RequestOptions, TypePath};

const STEP_ENTRIES: usize = 1000;

#[derive(Clone, Copy)]
pub enum SweepKind {
    Clear,
    Change,
}

impl SweepKind {
    fn action(self, request: &QueryRequest) -> Result<SweepAction, Problem> {
        match (self, &request.change) {
            (Self::Clear, _) => Ok(SweepAction::Clear),
            (Self::Change, Some(change)) => Ok(SweepAction::Change {
                edit: Edit::change(change)?,
                only_if: Filter::new(change.only_if.as_deref(), None, &[])?,
            }),
            (Self::Change, None) => {
                Err(Problem::invalid(r#"the body needs `change`, such as {"change":{"set":{"open":false}}}"#))
            }
        }
    }
}

/// The problem of a sweep that failed after it had changed `count` entries.
fn unfinished(count: u64, Problem { code, detail }: Problem) -> Problem {
    if code.status() < 500 && !code.is_transient() {
        return Problem::new(code, format!("{detail}. {count} other entries were changed, and stay so"));
    }
    let detail = format!(
        "it was done to {count} entries, but did not reach all: repeat it with the same Idempotency-Key. {detail}"
    );
    Problem::new(ErrorCode::OutcomeUnknown, detail)
}

impl Grid {
    pub async fn sweep(
        &self,
        path: &TypePath,
        request: &QueryRequest,
        kind: SweepKind,
        idempotency: Option<Idempotency>,
        options: RequestOptions,
    ) -> Result<Explained<u64>, Problem> {
        let action = kind.action(request)?;
        let attempt = async |target: &ResolvedType| {
            let search = Search::new(
                self,
                target,
                Query::candidates(target.type_ref.clone(), request, false)?,
                options,
            )?;
            if let Some(idempotency) = &idempotency {
                self.claim(&target.space, idempotency, Default::default(), options.deadline()).await?;
            }
            let sweep = async |partition| {
                let mut done = Explained { value: 0, explain: Explain::default() };
                (search.sweep(partition, &action, idempotency.as_ref(), &mut done).await, done)
            };
            let mut parts = iter(search.partitions.clone()).map(sweep).buffer_unordered(HEAVY_FAN_OUT);
            let mut total = Explained { value: 0, explain: Explain::default() };
            let mut failure = None;
            while let Some((outcome, done)) = parts.next().await {
                total.value += done.value;
                total.explain.add(done.explain);
                if let Err(error) = outcome {
                    failure = Some(AttemptError::most_severe(failure, error));
                }
            }
            match failure {
                // The type was empty meanwhile, so nothing is left to do.
                None | Some(AttemptError::Redeclared) if total.value > 0 => Ok(total),
                Some(AttemptError::Problem(problem)) if total.value > 0 => {
                    Err(unfinished(total.value, problem).into())
                }
                failure => failure.map_or(Ok(total), Err),
            }
        };
        self.with_type(path, options.deadline(), attempt).await
    }
}

impl Search<'_> {
    async fn sweep(
        &self,
        partition: PartitionId,
        action: &SweepAction,
        given: Option<&Idempotency>,
        done: &mut Explained<u64>,
    ) -> Result<(), AttemptError> {
        let idempotency = given.cloned().unwrap_or_else(Idempotency::random);
        let mut query = self.query.clone();
        query.limit = STEP_ENTRIES;
        for step in 0.. {
            let (_, answer) = self.ask(partition, query.clone().into()).await?;
            let Matches::Page(page) = answer.matches else { return Err(unexpected_reply().into()) };
            done.explain.add(answer.explain);
            // Under a key even an empty step is recorded, or a repeat would find what was written since.
            if page.hits.is_empty() && given.is_none() {
                break;
            }
            let candidates = page.hits.into_iter().map(|hit| hit.key).collect();
            let more = page.cutoff.is_some();
            let sweep = Sweep {
                target: query.target.clone(),
                filter: query.filter.clone(),
                candidates,
                more,
                action: action.clone(),
            };
            let request = WriteRequest {
                operation: Operation::Sweep(Box::new(sweep)),
                token: Some(idempotency.part(step)),
            };
            let reply = self
                .grid
                .write_partition(self.target, partition, request, self.options.deadline())
                .await?
                .value;
            let WriteReply::Swept { count, resume_after } = reply else {
                return Err(unexpected_reply().into());
            };
            done.value += count;
            let Some(last) = resume_after else { break };
            query.after = Some(Position::by_id(&last));
        }
        Ok(())
    }
}
