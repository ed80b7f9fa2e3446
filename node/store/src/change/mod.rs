//! Changing part of a document. What an edit does not name keeps its bytes.
//!
//! An edit is checked and compiled before it is proposed, and travels in the redo log.

mod fields;
mod patch;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::{Change, Problem};

use crate::document;
use crate::json::{Node, scan};

/// A compiled partial update of a document.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edit {
    form: Form,
    size: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Form {
    Fields(Vec<fields::Step>),
    Merge(Bytes),
    Patch(Vec<patch::Step>),
}

impl Edit {
    /// Compiles a `change` request, except for its `if`.
    pub fn change(change: &Change) -> Result<Self, Problem> {
        let steps = fields::compile(change)?;
        Ok(Self { size: steps.iter().map(fields::Step::size).sum(), form: Form::Fields(steps) })
    }

    /// A merge patch, as in RFC 7396.
    pub fn merge_patch(body: Bytes) -> Result<Self, Problem> {
        document::validate(&body)?;
        Ok(Self { size: body.len(), form: Form::Merge(body) })
    }

    /// A JSON Patch, as in RFC 6902.
    pub fn json_patch(body: &[u8]) -> Result<Self, Problem> {
        Ok(Self { size: body.len(), form: Form::Patch(patch::compile(body)?) })
    }

    /// About how many bytes it takes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Applies the edit to a valid document, and returns the new one.
    pub fn apply(&self, document: &[u8]) -> Result<Bytes, Problem> {
        let mut root = Node::of(document);
        match &self.form {
            Form::Fields(steps) => steps.iter().try_for_each(|step| step.apply(&mut root))?,
            Form::Merge(patch) => merge(&mut root, patch.trim_ascii()),
            Form::Patch(steps) => patch::apply(steps, &mut root)?,
        }
        let changed = Bytes::copy_from_slice(&root.to_json());
        document::validate(&changed).map_err(|problem| {
            Problem::new(problem.code, format!("after this change, {}", problem.detail))
        })?;
        Ok(changed)
    }
}

fn merge<'a>(target: &mut Node<'a>, patch: &'a [u8]) {
    if !patch.starts_with(b"{") {
        *target = Node::of(patch);
        return;
    }
    let object = target.make_object();
    let mut last = std::collections::HashMap::new();
    last.extend(scan::members(patch).map(|member| (member.name(), member.offset)));
    for member in scan::members(patch).filter(|member| last[&member.name()] == member.offset) {
        match member.value {
            b"null" => drop(object.remove(&member.name())),
            value => merge(object.entry_written(member.written), value),
        }
    }
}

#[cfg(test)]
mod tests;
