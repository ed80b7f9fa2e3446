//! Queries whose right answer is known, whenever they are asked.

use anyhow::{Result, ensure};

use crate::history::{ACCOUNTS, Action, OPENING_BALANCE, Operation, Outcome};

fn done(history: &[Operation]) -> impl Iterator<Item = &Operation> {
    history.iter().filter(|operation| operation.outcome == Outcome::Done)
}

pub fn audits(history: &[Operation]) -> Result<String> {
    let mut audits = 0;
    let mut transfers = 0;
    for Operation { action, end, .. } in done(history) {
        if let Action::Audit { balances } = action {
            let whole = balances.len() == ACCOUNTS
                && balances.iter().sum::<i64>() == ACCOUNTS as i64 * OPENING_BALANCE;
            ensure!(whole, "at {end:.1?} the balances were {balances:?}");
            audits += 1;
        }
        transfers += usize::from(matches!(action, Action::Transfer { .. }));
    }
    ensure!(transfers > 0, "no transfer was acknowledged");
    Ok(format!("{transfers} transfers, {audits} audits"))
}

pub fn indexes(history: &[Operation]) -> Result<String> {
    let mut compared = 0;
    for operation in done(history) {
        if let Action::Compare { condition, used_index, indexed, scanned } = &operation.action {
            ensure!(used_index, "`{condition}` used no index");
            let missing = scanned - indexed;
            let extra = indexed - scanned;
            ensure!(indexed == scanned, "for `{condition}` the index lacks {missing:?} and adds {extra:?}");
            compared += scanned.len();
        }
    }
    ensure!(compared > 0, "no entries were compared");
    Ok(format!("{compared} entries compared"))
}

pub fn counts(history: &[Operation]) -> Result<String> {
    let mut counts = 0;
    for Operation { action, end, .. } in done(history) {
        if let Action::Count { expected, found } = *action {
            ensure!(found == Some(expected), "at {end:.1?} the count was {found:?}, not {expected}");
            counts += 1;
        }
    }
    Ok(format!("{counts} counts"))
}
