//! Steps on several entries of one partition, which all happen or none.

use tiergrid_api::{EntryKey, ErrorCode, Problem, SpaceName, TypeName};
use tiergrid_store::{Operation, Outcome, WriteReply, WriteRequest};

use super::route::unexpected;
use super::target::{Setback, Target};
use super::{EntryWrite, Grid, Patience, Repeatable, Routed};

/// Says which operation a problem is about.
pub fn of_operation(place: usize) -> impl Fn(Problem) -> Problem {
    move |problem| Problem::new(problem.code, format!("operation {place}: {}", problem.detail))
}

impl Grid {
    /// Gives each step's key and outcome.
    pub async fn transact(
        &self,
        name: &SpaceName,
        writes: &[(TypeName, EntryWrite)],
        repeatable: Option<Repeatable>,
        patience: Patience,
    ) -> Result<Routed<Vec<(EntryKey, Option<Outcome>)>>, Problem> {
        let deadline = patience.deadline();
        'attempt: loop {
            let space = self.space(name, deadline).await?;
            let mut steps = Vec::new();
            let mut first = None;
            for (place, (type_name, write)) in writes.iter().enumerate() {
                let target = Target::new(space.clone(), type_name)?;
                let (partition, step) = match write.step(&target) {
                    Ok(placed) => placed,
                    Err(problem) => {
                        self.uphold(of_operation(place)(problem), &target, deadline).await?;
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
            target.companions = steps.iter().map(|step| step.target.clone()).collect();
            let keys: Vec<EntryKey> = steps.iter().map(|step| step.key.clone()).collect();
            let token = self.sole_token(&space, partition, repeatable.clone(), deadline).await?;
            match self
                .write(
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
                Ok(_) => return Err(unexpected()),
                Err(Setback::Problem(problem)) => return Err(problem),
                Err(Setback::Redeclared) => {}
            }
        }
    }
}
