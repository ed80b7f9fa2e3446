//! Going through the key ranges of a plan, a few rows at a time.
//!
//! Where keys follow the query's order, a walk starts at the cursor and ends as soon as nothing later could enter
//! the page. A descending order walks backward; but ties go by ascending id, so a long run of them is walked
//! forward, and need not be read to its end.

use std::collections::VecDeque;
use std::sync::Arc;

use super::position::{Alignment, Landmark, Position};
use super::{Content, Goal, Query};
use crate::driver::{View, Walk};
use crate::error::Result;
use crate::index::{Index, IndexRow};
use crate::json::Slot;
use crate::keys::{self, KeyRange};

/// After so many ties in a row, a backward walk turns to the start of them.
const TIES_BEFORE_TURNING: usize = 16;
/// What starting on a range costs, and how many bytes of a value cost as much as a row.
const SEEK_ROWS: usize = 4;
pub const ROW_BYTES: usize = 512;

/// Keys under one prefix: entries, or the rows of an index.
#[derive(Clone)]
pub struct Access {
    pub prefix: Vec<u8>,
    /// In ascending order.
    pub ranges: Vec<KeyRange>,
    pub alignment: Option<Alignment>,
    /// Present for an index.
    pub copies: Option<Arc<Copies>>,
    /// In a union, the branch whose matches it is to supply.
    pub branch: usize,
    /// Whether it has hardly ever any rows.
    pub is_small: bool,
}

/// What the copies of fields in an index's rows are good for.
pub struct Copies {
    /// The query's slot for each of the index's fields.
    pub slots: Vec<Option<Slot>>,
    /// They suffice to test, sort and aggregate a row.
    pub decide: bool,
    /// They have all the selected fields.
    pub select: bool,
}

impl Query {
    pub(super) fn copies(&self, index: &Index) -> Arc<Copies> {
        let slots: Vec<_> = index.fields.iter().map(|path| self.fields.find(path)).collect();
        let has = |wanted: &[Slot]| wanted.iter().all(|slot| slots.contains(&Some(*slot)));
        let select =
            matches!(&self.goal, Goal::Page { content: Content::Selected(selected), .. } if has(selected));
        Arc::new(Copies { decide: has(&self.deciding_slots()), select, slots })
    }
}

impl Access {
    pub fn new(prefix: Vec<u8>, alignment: Option<Alignment>, copies: Option<Arc<Copies>>) -> Self {
        Self {
            ranges: vec![keys::starting_with(&prefix)],
            prefix,
            alignment,
            copies,
            branch: 0,
            is_small: false,
        }
    }
}

/// What a walk hands its rows to.
pub trait Visitor {
    /// Examines a row, and says how much work that was, in rows.
    fn visit(&mut self, access: &Access, key: &[u8], value: &[u8]) -> Result<usize>;

    /// The position from which on nothing is wanted.
    fn cutoff(&self) -> Option<&Position>;
}

struct Leg {
    access: usize,
    range: KeyRange,
    backward: bool,
}

/// Why a leg was left.
enum Halt {
    /// At the end of its range.
    End,
    /// Nothing more of this access is wanted.
    Horizon,
    /// The allowance ran out after this key.
    After(Vec<u8>),
    /// This key and those below it that have its first so many bytes are to be walked forward.
    Ties(Vec<u8>, usize),
}

pub struct Walker {
    legs: VecDeque<Leg>,
}

impl Walker {
    pub fn new(accesses: &[Access], after: Option<&Position>) -> Self {
        let mut legs = VecDeque::new();
        for (number, access) in accesses.iter().enumerate() {
            let descending = access.alignment.is_some_and(|alignment| alignment.descending);
            let start = access
                .alignment
                .zip(after)
                .map(|(alignment, after)| alignment.landmark(&access.prefix, &after.0));
            let KeyRange { start: lowest, end: highest } = keys::everything();
            let windows = match (start, descending) {
                (None, _) => vec![(lowest..highest, descending)],
                (Some(Landmark { group, identity }), false) => {
                    vec![([group, identity.unwrap_or_default()].concat()..highest, false)]
                }
                (Some(Landmark { group, identity: None }), true) => vec![(lowest..keys::past(&group), true)],
                (Some(Landmark { group, identity: Some(identity) }), true) => {
                    vec![([&group[..], &identity].concat()..keys::past(&group), false), (lowest..group, true)]
                }
            };
            for (window, backward) in windows {
                let clipped = access.ranges.iter().map(|range| {
                    (&range.start).max(&window.start).clone()..(&range.end).min(&window.end).clone()
                });
                let mut clipped: Vec<_> = clipped.filter(|range| !range.is_empty()).collect();
                if backward {
                    clipped.reverse();
                }
                legs.extend(clipped.into_iter().map(|range| Leg { access: number, range, backward }));
            }
        }
        Self { legs }
    }

    /// Skips rows while there is an allowance, and says whether there are no more.
    pub fn count(&mut self, view: &dyn View, allowance: &mut usize) -> Result<bool> {
        while *allowance > 0
            && let Some(Leg { range, .. }) = self.legs.front_mut()
        {
            let mut last = None;
            view.scan(range, Walk::Forward, &mut |key, _| {
                *allowance -= 1;
                last = (*allowance == 0).then(|| keys::after(key));
                Ok(last.is_none())
            })?;
            match last {
                Some(next) => range.start = next,
                None => {
                    *allowance -= 1;
                    self.legs.pop_front();
                }
            }
        }
        Ok(self.legs.is_empty())
    }

    /// Visits rows while there is an allowance, and says whether the walk has ended.
    pub fn walk(
        &mut self,
        view: &dyn View,
        accesses: &[Access],
        allowance: &mut usize,
        visitor: &mut impl Visitor,
    ) -> Result<bool> {
        while *allowance > 0
            && let Some(mut leg) = self.legs.pop_front()
        {
            *allowance = allowance.saturating_sub(SEEK_ROWS);
            match leg.walk(view, &accesses[leg.access], allowance, visitor)? {
                Halt::End => {}
                Halt::Horizon => while self.legs.pop_front_if(|next| next.access == leg.access).is_some() {},
                Halt::After(key) => {
                    leg.range =
                        if leg.backward { leg.range.start..key } else { keys::after(&key)..leg.range.end };
                    self.legs.push_front(leg);
                }
                Halt::Ties(key, shared) => {
                    let first = key[..shared].to_vec().max(leg.range.start.clone());
                    self.legs.push_front(Leg { range: leg.range.start..first.clone(), ..leg });
                    self.legs.push_front(Leg {
                        access: leg.access,
                        range: first..keys::after(&key),
                        backward: false,
                    });
                }
            }
        }
        Ok(self.legs.is_empty())
    }
}

impl Leg {
    fn walk(
        &self,
        view: &dyn View,
        access: &Access,
        allowance: &mut usize,
        visitor: &mut impl Visitor,
    ) -> Result<Halt> {
        let walk = match (self.backward, &access.copies) {
            (true, _) => Walk::Backward,
            (false, None) if self.range.end == keys::past(&access.prefix) => Walk::Search,
            (false, _) => Walk::Forward,
        };
        let turns = self.backward && access.alignment.is_some_and(|alignment| alignment.complete);
        let mut halt = Halt::End;
        let mut tied = Vec::new();
        let mut ties = 0;
        let mut cutoff: Option<(Position, Landmark)> = None;
        view.scan(&self.range, walk, &mut |key, value| {
            if let Some((alignment, position)) = access.alignment.zip(visitor.cutoff()) {
                cutoff.take_if(|(known, _)| known != position);
                let (_, landmark) = cutoff.get_or_insert_with(|| {
                    (position.clone(), alignment.landmark(&access.prefix, &position.0))
                });
                let is_beyond = match key.strip_prefix(&landmark.group[..]) {
                    Some(identity) => {
                        !self.backward && landmark.identity.as_deref().is_some_and(|first| identity >= first)
                    }
                    None => (*key < *landmark.group) == alignment.descending,
                };
                if is_beyond {
                    halt = Halt::Horizon;
                    return Ok(false);
                }
            }
            if turns {
                let group = &key[..key.len() - IndexRow::decode(key, value)?.identity.len()];
                ties = if tied == group { ties + 1 } else { 0 };
                group.clone_into(&mut tied);
                if ties == TIES_BEFORE_TURNING {
                    halt = Halt::Ties(key.to_vec(), group.len());
                    return Ok(false);
                }
            }
            *allowance = allowance.saturating_sub(visitor.visit(access, key, value)?);
            if *allowance == 0 {
                halt = Halt::After(key.to_vec());
            }
            Ok(*allowance > 0)
        })?;
        Ok(halt)
    }
}
