//! Linearizability of registers, by porcupine.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use porcupine_rs::{CheckResult, Model, check_operations_timeout};

use crate::history::{Action, Operation, Outcome};

const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
struct Register;

#[derive(Clone, Copy, Debug)]
enum Step {
    Read(Option<u64>),
    /// `applied` is `None` if the reply was lost. Such a write never returns, so it may be linearized last.
    Write {
        expected: Option<u64>,
        value: u64,
        applied: Option<bool>,
    },
}

impl Model for Register {
    type State = Option<u64>;
    type Op = Step;
    type Metadata = ();

    fn init() -> Option<u64> {
        None
    }

    fn step(state: &Option<u64>, step: &Step) -> (bool, Option<u64>) {
        match *step {
            Step::Read(found) => (found == *state, *state),
            Step::Write { expected, value, applied } => {
                let applies = expected.is_none() || expected == *state;
                (applied.is_none_or(|applied| applied == applies), if applies { Some(value) } else { *state })
            }
        }
    }
}

pub fn check(history: &[Operation]) -> Result<String> {
    let mut registers = BTreeMap::<u64, Vec<_>>::new();
    let mut versions = HashMap::new();
    let mut changes = 0;
    for operation in history {
        let served = operation.outcome.is_served();
        let done = operation.outcome == Outcome::Done;
        let (register, step, value, version) = match operation.action {
            Action::ReadRegister { register, value, version, .. } if served => {
                (register, Step::Read(value), value, version)
            }
            Action::WriteRegister { register, expected, value, version }
                if served || operation.outcome == Outcome::Unknown =>
            {
                changes += usize::from(done);
                (
                    register,
                    Step::Write { expected, value, applied: served.then_some(done) },
                    Some(value),
                    version,
                )
            }
            _ => continue,
        };
        // Requests compare versions and the model compares values. That is equivalent only if a value has one version.
        if let Some((value, version)) = value.zip(version).filter(|_| done) {
            let first = *versions.entry(value).or_insert(version);
            ensure!(
                first == version,
                "value {value} of register {register} has versions {first} and {version}"
            );
        }
        registers.entry(register).or_default().push(porcupine_rs::Operation::<Register> {
            client_id: None,
            call_time: operation.start.as_micros() as i64,
            return_time: if served { operation.end.as_micros() as i64 } else { i64::MAX },
            op: step,
            metadata: None,
        });
    }
    for (register, operations) in &registers {
        match check_operations_timeout(operations, TIMEOUT) {
            CheckResult::Ok => {}
            CheckResult::Illegal => bail!(
                "no order of the {} calls on register {register} explains their replies",
                operations.len()
            ),
            CheckResult::Unknown => bail!("the checker did not finish register {register} in {TIMEOUT:?}"),
        }
    }
    ensure!(changes > 0, "no write was acknowledged");
    Ok(format!("{} calls on {} registers", registers.values().map(Vec::len).sum::<usize>(), registers.len()))
}
