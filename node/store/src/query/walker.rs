//! Iterates over the key ranges of a plan, a few rows at a time.
//!
//! Where keys are sorted in the query's order, a walk starts at the cursor and ends as soon as nothing later could
//! enter the page. A descending order walks backward. Ties are ordered by ascending id, though, so a long run of ties
//! is walked forward, and need not be read to its end.

use std::collections::VecDeque;
use std::sync::Arc;

use super::position::{Alignment, Position, SeekKey};
use super::{Content, Goal, Query};
use crate::driver::{ScanMode, View};
use crate::error::Result;
use crate::index::{Index, IndexRow};
use crate::json::Slot;
use crate::keys::{self, KeyRange};

/// After this many ties in a row, a backward walk jumps to the first of them and goes forward.
const TIES_BEFORE_TURNING: usize = 16;
/// Work is counted in rows. A seek costs this many, and every `ROW_BYTES` of a value cost one more.
const SEEK_ROWS: usize = 4;
pub const ROW_BYTES: usize = 512;

/// One way to reach matches: key ranges under one prefix, of entries or of an index's rows.
#[derive(Clone)]
pub struct AccessPath {
    pub prefix: Vec<u8>,
    /// In ascending order.
    pub ranges: Vec<KeyRange>,
    pub alignment: Option<Alignment>,
    /// Present for an index.
    pub coverage: Option<Arc<Coverage>>,
    /// In a union, the branch whose matches it is to supply.
    pub branch: usize,
    /// Whether it is almost always empty.
    pub is_small: bool,
}

/// How much of a query the field copies in an index's rows cover, so that no document is needed.
pub struct Coverage {
    /// The query's slot for each of the index's fields.
    pub slots: Vec<Option<Slot>>,
    /// They suffice to test, sort and aggregate a row.
    pub covers_evaluation: bool,
    /// They have all the selected fields.
    pub covers_select: bool,
}

impl Query {
    pub(super) fn coverage(&self, index: &Index) -> Arc<Coverage> {
        let slots: Vec<_> = index.fields.iter().map(|path| self.fields.find(path)).collect();
        let has = |wanted: &[Slot]| wanted.iter().all(|slot| slots.contains(&Some(*slot)));
        let covers_select =
            matches!(&self.goal, Goal::Page { content: Content::Selected(selected), .. } if has(selected));
        Arc::new(Coverage { covers_evaluation: has(&self.evaluated_slots()), covers_select, slots })
    }
}

impl AccessPath {
    pub fn new(prefix: Vec<u8>, alignment: Option<Alignment>, coverage: Option<Arc<Coverage>>) -> Self {
        Self {
            ranges: vec![keys::prefix_range(&prefix)],
            prefix,
            alignment,
            coverage,
            branch: 0,
            is_small: false,
        }
    }
}

/// What a walk hands its rows to.
pub trait Visitor {
    /// Examines a row, and says how much work that was, in rows.
    fn visit(&mut self, access: &AccessPath, key: &[u8], value: &[u8]) -> Result<usize>;

    /// The position from which on nothing is wanted.
    fn cutoff(&self) -> Option<&Position>;
}

/// One key range of an access path that is still to be walked.
struct Segment {
    access: usize,
    range: KeyRange,
    backward: bool,
}

/// Why the walk of a segment stopped.
enum Stop {
    /// At the end of its range.
    End,
    /// Nothing more from this access path can enter the page.
    Cutoff,
    /// The budget ran out after this key.
    After(Vec<u8>),
    /// A long run of ties was found: this key, and the lower keys that share a prefix of this length with it. They
    /// are to be walked forward.
    Ties(Vec<u8>, usize),
}

pub struct Walker {
    segments: VecDeque<Segment>,
}

impl Walker {
    pub fn new(accesses: &[AccessPath], after: Option<&Position>) -> Self {
        let mut segments = VecDeque::new();
        for (number, access) in accesses.iter().enumerate() {
            let descending = access.alignment.is_some_and(|alignment| alignment.descending);
            let start = access
                .alignment
                .zip(after)
                .map(|(alignment, after)| alignment.seek_key(&access.prefix, &after.0));
            let KeyRange { start: lowest, end: highest } = keys::all();
            let windows = match (start, descending) {
                (None, _) => vec![(lowest..highest, descending)],
                (Some(SeekKey { group, identity }), false) => {
                    vec![([group, identity.unwrap_or_default()].concat()..highest, false)]
                }
                (Some(SeekKey { group, identity: None }), true) => {
                    vec![(lowest..keys::prefix_end(&group), true)]
                }
                (Some(SeekKey { group, identity: Some(identity) }), true) => {
                    vec![
                        ([&group[..], &identity].concat()..keys::prefix_end(&group), false),
                        (lowest..group, true),
                    ]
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
                segments.extend(clipped.into_iter().map(|range| Segment { access: number, range, backward }));
            }
        }
        Self { segments }
    }

    /// Counts rows against `budget`, without examining them. Returns whether the walk has ended.
    pub fn count(&mut self, view: &dyn View, budget: &mut usize) -> Result<bool> {
        while *budget > 0
            && let Some(Segment { range, .. }) = self.segments.front_mut()
        {
            let mut last = None;
            view.scan(range, ScanMode::Forward, &mut |key, _| {
                *budget -= 1;
                last = (*budget == 0).then(|| keys::successor(key));
                Ok(last.is_none())
            })?;
            match last {
                Some(next) => range.start = next,
                None => {
                    *budget -= 1;
                    self.segments.pop_front();
                }
            }
        }
        Ok(self.segments.is_empty())
    }

    /// Visits rows until `budget` is spent. Returns whether the walk has ended.
    pub fn walk(
        &mut self,
        view: &dyn View,
        accesses: &[AccessPath],
        budget: &mut usize,
        visitor: &mut impl Visitor,
    ) -> Result<bool> {
        while *budget > 0
            && let Some(mut segment) = self.segments.pop_front()
        {
            *budget = budget.saturating_sub(SEEK_ROWS);
            match segment.walk(view, &accesses[segment.access], budget, visitor)? {
                Stop::End => {}
                Stop::Cutoff => {
                    while self.segments.pop_front_if(|next| next.access == segment.access).is_some() {}
                }
                Stop::After(key) => {
                    segment.range = if segment.backward {
                        segment.range.start..key
                    } else {
                        keys::successor(&key)..segment.range.end
                    };
                    self.segments.push_front(segment);
                }
                Stop::Ties(key, shared) => {
                    let first = key[..shared].to_vec().max(segment.range.start.clone());
                    self.segments
                        .push_front(Segment { range: segment.range.start..first.clone(), ..segment });
                    self.segments.push_front(Segment {
                        access: segment.access,
                        range: first..keys::successor(&key),
                        backward: false,
                    });
                }
            }
        }
        Ok(self.segments.is_empty())
    }
}

impl Segment {
    fn walk(
        &self,
        view: &dyn View,
        access: &AccessPath,
        budget: &mut usize,
        visitor: &mut impl Visitor,
    ) -> Result<Stop> {
        let mode = match (self.backward, &access.coverage) {
            (true, _) => ScanMode::Backward,
            (false, None) if self.range.end == keys::prefix_end(&access.prefix) => ScanMode::BulkCacheable,
            (false, _) => ScanMode::Forward,
        };
        let turns = self.backward && access.alignment.is_some_and(|alignment| alignment.complete);
        let mut stop = Stop::End;
        let mut tied = Vec::new();
        let mut ties = 0;
        let mut cutoff: Option<(Position, SeekKey)> = None;
        view.scan(&self.range, mode, &mut |key, value| {
            if let Some((alignment, position)) = access.alignment.zip(visitor.cutoff()) {
                cutoff.take_if(|(known, _)| known != position);
                let (_, seek_key) = cutoff.get_or_insert_with(|| {
                    (position.clone(), alignment.seek_key(&access.prefix, &position.0))
                });
                let is_beyond = match key.strip_prefix(&seek_key.group[..]) {
                    Some(identity) => {
                        !self.backward && seek_key.identity.as_deref().is_some_and(|first| identity >= first)
                    }
                    None => (*key < *seek_key.group) == alignment.descending,
                };
                if is_beyond {
                    stop = Stop::Cutoff;
                    return Ok(false);
                }
            }
            if turns {
                let group = &key[..key.len() - IndexRow::decode(key, value)?.identity.len()];
                ties = if tied == group { ties + 1 } else { 0 };
                group.clone_into(&mut tied);
                if ties == TIES_BEFORE_TURNING {
                    stop = Stop::Ties(key.to_vec(), group.len());
                    return Ok(false);
                }
            }
            *budget = budget.saturating_sub(visitor.visit(access, key, value)?);
            if *budget == 0 {
                stop = Stop::After(key.to_vec());
            }
            Ok(*budget > 0)
        })?;
        Ok(stop)
    }
}
