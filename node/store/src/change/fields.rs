//! The operations of a `change`: set, unset, increment, append and remove.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::json::excerpt;
use tiergrid_api::limits::{DOCUMENT_BYTES_MAX, NESTING_MAX};
use tiergrid_api::{Change, ErrorCode, Problem};

use crate::json::{FieldPath, Node, Number, Value, scan};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    verb: Verb,
    path: FieldPath,
    operand: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Verb {
    Set,
    Unset,
    Increment,
    Append,
    Remove,
}

pub fn compile(change: &Change) -> Result<Vec<Step>, Problem> {
    let valued = [
        (Verb::Set, &change.set),
        (Verb::Increment, &change.increment),
        (Verb::Append, &change.append),
        (Verb::Remove, &change.remove),
    ];
    let valued = valued
        .into_iter()
        .flat_map(|(verb, fields)| fields.iter().map(move |(path, operand)| (verb, path, operand.get())));
    let mut stated: Vec<_> = valued.chain(change.unset.iter().map(|path| (Verb::Unset, path, ""))).collect();
    stated.sort_by_key(|(verb, ..)| *verb as u8);
    if stated.is_empty() {
        return Err(Problem::invalid(
            "the change does nothing: give `set`, `unset`, `increment`, `append` or `remove`",
        ));
    }
    if stated.iter().map(|(_, path, operand)| path.len() + operand.len()).sum::<usize>() > DOCUMENT_BYTES_MAX
    {
        return Err(Problem::new(
            ErrorCode::TooLarge,
            format!("the change is too large: the limit is {DOCUMENT_BYTES_MAX} bytes"),
        ));
    }
    let steps = stated.into_iter().map(|(verb, path, operand)| {
        let step = Step { verb, path: path.parse()?, operand: Bytes::copy_from_slice(operand.as_bytes()) };
        if step.path.0.len() + scan::depth(&step.operand) > NESTING_MAX {
            return Err(step.refusal(&format!("the value would nest deeper than {NESTING_MAX} levels")));
        }
        match Value::of(&step.operand) {
            Value::Number(_) => Ok(step),
            other if verb == Verb::Increment => {
                Err(step.refusal(&format!("give a number to add, not {}", other.describe())))
            }
            _ => Ok(step),
        }
    });
    steps.collect()
}

/// Integers add exactly, as signed 64-bit ones unless either needs to be unsigned. Anything else adds as floats.
fn sum(a: Number<'_>, b: Number<'_>) -> Option<String> {
    if !a.is_written_as_integer() || !b.is_written_as_integer() {
        return serde_json::Number::from_f64(a.as_float() + b.as_float()).map(|sum| sum.to_string());
    }
    let a = a.as_integer()?;
    let b = b.as_integer()?;
    let most = if a.max(b) > i64::MAX.into() { u64::MAX.into() } else { i64::MAX.into() };
    a.checked_add(b).filter(|sum| (i64::MIN.into()..=most).contains(sum)).map(|sum| sum.to_string())
}

impl Step {
    pub fn size(&self) -> usize {
        self.operand.len() + self.path.0.iter().map(|name| name.len() + 1).sum::<usize>()
    }

    fn refusal(&self, cause: &str) -> Problem {
        let verb = format!("{:?}", self.verb).to_lowercase();
        Problem::invalid(format!(
            "`{verb}` of `{}` is not possible: {cause}",
            excerpt(&self.path.to_string())
        ))
    }

    fn wrong_kind(&self, what: &str, found: &Node<'_>, wanted: &str) -> Problem {
        self.refusal(&format!("{what} is {}, not {wanted}", Value::of(&found.to_json()).describe()))
    }

    pub fn apply<'a>(&'a self, root: &mut Node<'a>) -> Result<(), Problem> {
        let operand = Value::of(&self.operand);
        match self.verb {
            Verb::Set => *self.make(root)? = Node::of(&self.operand),
            Verb::Unset => {
                let (name, way) = self.path.0.split_last().expect("a path has a name");
                find(root, way).and_then(Node::as_object).and_then(|parent| parent.remove(name.as_bytes()));
            }
            Verb::Increment => {
                let field = self.make(root)?;
                let sum = match (Value::of(&field.to_json()), operand) {
                    (Value::Null, Value::Number(added)) => sum(Number::Small(0), added),
                    (Value::Number(old), Value::Number(added)) => sum(old, added),
                    _ => return Err(self.wrong_kind("the field", field, "a number")),
                };
                *field = Node::Json(
                    sum.ok_or_else(|| self.refusal("the sum overflows 64 bits"))?.into_bytes().into(),
                );
            }
            Verb::Append => {
                let field = self.make(root)?;
                if field.is_null() {
                    *field = Node::Array(Vec::new());
                }
                self.array(field)?.push(Node::of(&self.operand));
            }
            Verb::Remove => {
                if let Some(field) = find(root, &self.path.0).filter(|field| !field.is_null()) {
                    let unwanted = operand.identity();
                    self.array(field)?.retain(|element| Value::of(&element.to_json()).identity() != unwanted);
                }
            }
        }
        Ok(())
    }

    fn array<'n, 'a>(&self, field: &'n mut Node<'a>) -> Result<&'n mut Vec<Node<'a>>, Problem> {
        if field.as_array().is_none() {
            return Err(self.wrong_kind("the field", field, "an array"));
        }
        Ok(field.as_array().expect("it is one"))
    }

    /// Finds the field. If it is missing, adds it as null, together with any missing parent objects.
    fn make<'n, 'a>(&self, root: &'n mut Node<'a>) -> Result<&'n mut Node<'a>, Problem> {
        self.path.0.iter().try_fold(root, |node, name| {
            if !node.is_null() && node.as_object().is_none() {
                return Err(self.wrong_kind("a field on the way to it", node, "an object"));
            }
            Ok(node.make_object().entry(name))
        })
    }
}

fn find<'n, 'a>(root: &'n mut Node<'a>, names: &[String]) -> Option<&'n mut Node<'a>> {
    names.iter().try_fold(root, |node, name| node.as_object()?.get(name.as_bytes()))
}
