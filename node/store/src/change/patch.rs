//! JSON Patch, RFC 6902. The crates for it work on a parsed tree, which would round large numbers.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tiergrid_api::json::{excerpt, without_bom};
use tiergrid_api::limits::{DOCUMENT_BYTES_MAX, NESTING_MAX};
use tiergrid_api::{ErrorCode, Problem};

use crate::json::{FieldPath, Node, Value, scan};

const STEPS_MAX: usize = 1000;
/// The most that a patch may copy, move and test in all. Each copy could otherwise double the document.
const HANDLED_BYTES_MAX: usize = 2 * DOCUMENT_BYTES_MAX;

type Pointer = Vec<String>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    path: Pointer,
    action: Action,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Action {
    Add(Bytes),
    Remove,
    Replace(Bytes),
    MoveFrom(Pointer),
    CopyFrom(Pointer),
    Test(Bytes),
}

pub fn compile(body: &[u8]) -> Result<Vec<Step>, Problem> {
    let too_large = |limit: String| {
        Problem::new(ErrorCode::TooLarge, format!("the patch is too large: the limit is {limit}"))
    };
    if body.len() > DOCUMENT_BYTES_MAX {
        return Err(too_large(format!("{DOCUMENT_BYTES_MAX} bytes")));
    }
    let operations: Vec<&RawValue> = serde_json::from_slice(without_bom(body)).map_err(|error| {
        Problem::invalid(format!(
            "a JSON Patch must be an array of operations: {}",
            excerpt(&error.to_string())
        ))
    })?;
    if operations.len() > STEPS_MAX {
        return Err(too_large(format!("{STEPS_MAX} operations")));
    }
    let steps = operations.iter().enumerate().map(|(place, operation)| {
        step(operation.get().as_bytes())
            .map_err(|cause| Problem::invalid(format!("operation {place} of the patch {cause}")))
    });
    steps.collect()
}

fn step(operation: &[u8]) -> Result<Step, String> {
    let member = |name: &str| {
        FieldPath(vec![name.to_owned()]).find(operation).ok_or_else(|| format!("needs `{name}`"))
    };
    let text = |name| {
        serde_json::from_slice::<String>(member(name)?).map_err(|_| format!("needs a string as `{name}`"))
    };
    let pointer = |name| {
        pointer(&text(name)?).ok_or_else(|| format!("needs a JSON Pointer such as \"/a/0\" as `{name}`"))
    };
    let path = pointer("path")?;
    let value = || match member("value")? {
        value if path.len() + scan::depth(value) > NESTING_MAX => {
            Err(format!("nests deeper than {NESTING_MAX} levels"))
        }
        value => Ok(Bytes::copy_from_slice(value)),
    };
    let action = match text("op")?.as_str() {
        "add" => Action::Add(value()?),
        "remove" => Action::Remove,
        "replace" => Action::Replace(value()?),
        "copy" => Action::CopyFrom(pointer("from")?),
        "test" => Action::Test(value()?),
        "move" => match pointer("from")? {
            from if path.len() > from.len() && path.starts_with(&from) => {
                return Err("moves a value into itself".to_owned());
            }
            from => Action::MoveFrom(from),
        },
        _ => return Err("needs `add`, `remove`, `replace`, `move`, `copy` or `test` as `op`".to_owned()),
    };
    Ok(Step { path, action })
}

fn pointer(text: &str) -> Option<Pointer> {
    if text.is_empty() {
        return Some(Vec::new());
    }
    let escapes_are_known = text.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']));
    let tokens = text.strip_prefix('/').filter(|_| escapes_are_known)?.split('/');
    Some(tokens.map(|token| token.replace("~1", "/").replace("~0", "~")).collect())
}

fn position(token: &str) -> Option<usize> {
    token.parse().ok().filter(|position: &usize| position.to_string() == token)
}

fn find<'n, 'a>(root: &'n mut Node<'a>, path: &[String]) -> Option<&'n mut Node<'a>> {
    path.iter().try_fold(root, |node, token| match node.as_array().is_some() {
        true => node.as_array()?.get_mut(position(token)?),
        false => node.as_object()?.get(token.as_bytes()),
    })
}

fn add<'a>(root: &mut Node<'a>, path: &[String], value: Node<'a>) -> Option<()> {
    let Some((token, way)) = path.split_last() else {
        *root = value;
        return Some(());
    };
    let parent = find(root, way)?;
    match parent.as_array() {
        Some(elements) if token == "-" => elements.push(value),
        Some(elements) => elements.insert(position(token).filter(|at| *at <= elements.len())?, value),
        None => *parent.as_object()?.entry(token) = value,
    }
    Some(())
}

fn remove<'a>(root: &mut Node<'a>, path: &[String]) -> Option<Node<'a>> {
    let (token, way) = path.split_last()?;
    let parent = find(root, way)?;
    match parent.as_array() {
        Some(elements) => Some(elements.remove(position(token).filter(|at| *at < elements.len())?)),
        None => parent.as_object()?.remove(token.as_bytes()),
    }
}

pub fn apply<'a>(steps: &'a [Step], root: &mut Node<'a>) -> Result<(), Problem> {
    let mut handled = 0;
    for (place, Step { path, action }) in steps.iter().enumerate() {
        let failure = |code, cause: &str| {
            Problem::new(code, format!("operation {place} of the patch {cause}; nothing was changed"))
        };
        let missing = || failure(ErrorCode::Conflict, "names a place that the document does not have");
        let mut read = |root: &mut Node<'a>, path| {
            let json = find(root, path).ok_or_else(missing)?.to_json().into_owned();
            handled += json.len();
            if handled > HANDLED_BYTES_MAX {
                Err(failure(ErrorCode::TooLarge, "copies, moves or tests too much"))
            } else {
                Ok(json)
            }
        };
        let done = match action {
            Action::Add(value) => add(root, path, Node::of(value)),
            Action::Remove => remove(root, path).map(drop),
            Action::Replace(value) => find(root, path).map(|old| *old = Node::of(value)),
            Action::Test(value) if Value::of(&read(root, path)?).is_same(&Value::of(value)) => Some(()),
            Action::Test(_) => {
                return Err(failure(ErrorCode::Conflict, "is a test, and the document has another value"));
            }
            Action::MoveFrom(from) | Action::CopyFrom(from) => {
                let json = read(root, from)?;
                if path.len() + scan::depth(&json) > NESTING_MAX {
                    return Err(failure(
                        ErrorCode::InvalidRequest,
                        &format!("nests deeper than {NESTING_MAX} levels"),
                    ));
                }
                if matches!(action, Action::MoveFrom(_)) {
                    remove(root, from);
                }
                add(root, path, Node::Json(json.into()))
            }
        };
        done.ok_or_else(missing)?;
    }
    Ok(())
}
