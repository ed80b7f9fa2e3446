//! Finding few steps of a failed run that still break the same promise.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::case::{Case, Variant};
use crate::outcome::Outcome;

const TIME_MAX: Duration = Duration::from_secs(90);

/// Leaves out ever smaller groups of steps. A step less changes all timing after it, so more may be left than needed.
pub fn shrink(mut case: Case, mut outcome: Outcome) -> Result<(Case, Outcome)> {
    let promise = |outcome: &Outcome| outcome.violation.as_ref().map(|it| it.promise.clone());
    let mut steps = Vec::from_iter(case.plan().steps().map(|step| step.number));
    let deadline = Instant::now() + TIME_MAX;
    let mut size = steps.len().div_ceil(2);
    while size > 0 {
        let before = steps.len();
        let mut end = before;
        while end > 0 && Instant::now() < deadline {
            let start = end.saturating_sub(size);
            let fewer = [&steps[..start], &steps[end..]].concat();
            let smaller =
                Case { variant: Variant { steps: Some(fewer.clone()), ..case.variant.clone() }, ..case };
            let found = smaller.run()?;
            if promise(&found) == promise(&outcome) {
                (case, outcome, steps) = (smaller, found, fewer);
            }
            end = start;
        }
        size = if size > 1 { size.div_ceil(2) } else { usize::from(steps.len() < before) };
    }
    Ok((case, outcome))
}
