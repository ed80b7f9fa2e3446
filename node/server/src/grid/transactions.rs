//! Steps on several entries of one partition, which all happen or none.

use tiergrid_api::{EntryKey, ErrorCode, Problem, SpaceName, TypeName};
use tiergrid_store::{Operation, Outcome, WriteReply, WriteRequest};

use super::resolved_type::{AttemptError, ResolvedType};
use super::router::unexpected_reply;
use super::{EntryWrite, Grid, Idempotency, RequestOptions, Routed};

/// Says which operation a problem is about.
pub fn in_operation(place: usize) -> impl Fn(Problem) -> Problem {
    move |problem| Problem::new(problem.code, format!("operation {place}: {}", problem.detail))
}

impl Grid {
    /// Gives each step's key and outcome.
    pub async fn transact(
        &self,
        name: &SpaceName,
        writes: &[(TypeName, EntryWrite)],
        idempotency: Option<Idempotency>,
        options: RequestOptions,
    ) -> Result<Routed<Vec<(EntryKey, Option<Outcome>)>>, Problem> {
        let deadline = options.deadline();
        'attempt: loop {
            let space = self.space(name, deadline).await?;
            let mut steps = Vec::new();
            let mut first = None;
            for (place, (type_name, write)) in writes.iter().enumerate() {
                let target = ResolvedType::new(space.clone(), type_name)?;
                let (partition, step) = match write.step(&target) {
                    Ok(placed) => placed,
                    Err(problem) => {
                        self.fail_unless_redeclared(in_operation(place)(problem), &target, deadline).await?;
                        continue 'attempt;
                    }
                };
                let (expected, _) = first.get_or_insert((partition, target));
                if partition != *expected {
                    let detail = format!(
                        "operation {place} lies in partition {partition} and operation 0 in {expected}, so nothing was done: \
                         give the types a routing field, and the entries one value of it"
                    );
                    return Err(Problem::new(ErrorCode::CrossPartition, detail));
                }
                steps.push(step);
            }
            let (partition, mut target) =
                first.ok_or_else(|| Problem::invalid("`operations` is empty: give at least one"))?;
            target.other_types = steps.iter().map(|step| step.target.clone()).collect();
            let keys: Vec<EntryKey> = steps.iter().map(|step| step.key.clone()).collect();
            let token = self.token_for_single_write(&space, partition, idempotency.clone(), deadline).await?;
            match self
                .write_partition(
                    &target,
                    partition,
                    WriteRequest { operation: Operation::Transaction(steps), token },
                    deadline,
                )
                .await
            {
                Ok(Routed { value: WriteReply::Transaction(outcomes), served_by }) => {
                    return Ok(Routed { value: keys.into_iter().zip(outcomes).collect(), served_by });
                }
                Ok(_) => return Err(unexpected_reply()),
                Err(AttemptError::Problem(problem)) => return Err(problem),
                Err(AttemptError::Redeclared) => {}
            }
        }
    }
}
