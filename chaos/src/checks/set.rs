//! A set keeps every acknowledged element, and no refused or removed one.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};

use crate::history::{Action, Operation, Outcome};

pub fn check(history: &[Operation]) -> Result<String> {
    let mut certain = BTreeSet::new();
    let mut possible = BTreeSet::new();
    let mut listings = 0;
    // An element is removed only after its addition has returned, so the history's order is the real one.
    for Operation { action, outcome, .. } in history {
        match (action, outcome) {
            (Action::Add { element }, Outcome::Unmet) => bail!("{element} was there before it was added"),
            (Action::Remove { element }, Outcome::Unmet) => {
                bail!("{element} was acknowledged, and then not found")
            }
            (Action::Add { element }, _) if outcome.may_have_applied() => {
                possible.insert(*element);
                certain.extend((*outcome == Outcome::Done).then_some(*element));
            }
            (Action::Remove { element }, _) if outcome.may_have_applied() => {
                certain.remove(element);
                if *outcome == Outcome::Done {
                    possible.remove(element);
                }
            }
            (Action::List { by, elements }, Outcome::Done) => {
                let found = BTreeSet::from_iter(elements.iter().copied());
                let lost: Vec<_> = certain.difference(&found).collect();
                let unexpected: Vec<_> = found.difference(&possible).collect();
                ensure!(
                    lost.is_empty(),
                    "{} acknowledged elements are lost ({by:?}), such as {}",
                    lost.len(),
                    lost[0]
                );
                ensure!(
                    unexpected.is_empty(),
                    "{} refused or removed elements are there ({by:?}), such as {}",
                    unexpected.len(),
                    unexpected[0]
                );
                ensure!(found.len() == elements.len(), "an element is listed twice ({by:?})");
                listings += 1;
            }
            _ => {}
        }
    }
    ensure!(listings == 2, "the set could not be read at the end");
    ensure!(!certain.is_empty(), "no element was acknowledged");
    Ok(format!("{} elements, by query and by id", certain.len()))
}
