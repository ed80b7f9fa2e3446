//! The arguments that several commands take: a space, a type, a node's name, and JSON.

use std::fmt;
use std::io::Read;

use anyhow::{Context, Result};
use serde_json::value::RawValue;
use tiergrid_api::json::unknown_name;
use tiergrid_api::limits::BODY_BYTES_MAX;
use tiergrid_api::{NodeName, NodeView, Problem, SpaceName, TypeName};
use tiergrid_client::{Client, Entries};

use super::exit::Exit;

/// Entries whose documents are passed through as raw JSON.
pub type Documents = Entries<Box<RawValue>>;

/// Parses an argument, with an error that is only the cause and the remedy.
pub fn parsed<T: std::str::FromStr<Err = Problem>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|problem: Problem| problem.detail)
}

/// The arguments that name a type.
#[derive(clap::Args)]
pub struct TypeArgs {
    /// The space
    #[arg(value_parser = parsed::<SpaceName>)]
    pub space: SpaceName,
    /// The type
    #[arg(value_name = "TYPE", value_parser = parsed::<TypeName>)]
    pub type_name: TypeName,
}

impl TypeArgs {
    pub fn entries(&self, client: &Client) -> Documents {
        client.space(self.space.as_str()).of(self.type_name.as_str())
    }
}

impl fmt::Display for TypeArgs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.space, self.type_name)
    }
}

#[derive(clap::Args)]
pub struct SpaceArg {
    /// The space
    #[arg(value_parser = parsed::<SpaceName>)]
    pub space: SpaceName,
}

/// The node that an argument names, or an error that suggests the nearest name.
pub fn find_node(mut nodes: Vec<NodeView>, name: &NodeName) -> Result<NodeView> {
    match nodes.iter().position(|node| node.name == *name) {
        Some(at) => Ok(nodes.swap_remove(at)),
        None => {
            let known: Vec<_> = nodes.iter().map(|node| node.name.as_str()).collect();
            Err(Exit::NotFound.because(unknown_name("node", name.as_str(), &known)))
        }
    }
}

/// Reads an argument that is JSON, or `@FILE`, or `-` for standard input.
pub fn json_argument<T: serde::de::DeserializeOwned>(what: &str, argument: &str) -> Result<T> {
    let mut bytes = Vec::new();
    let limit = BODY_BYTES_MAX as u64;
    match (argument, argument.strip_prefix('@')) {
        ("-" | "@-", _) => std::io::stdin().take(limit).read_to_end(&mut bytes).map(drop)?,
        (_, Some(path)) => std::fs::File::open(path)
            .and_then(|file| file.take(limit).read_to_end(&mut bytes).map(drop))
            .with_context(|| format!("cannot read {path}"))?,
        _ => bytes.extend_from_slice(argument.as_bytes()),
    }
    // A byte-order mark overrides UTF-8.
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    if malformed {
        return Err(Exit::BadInput.because(format!("the {what} is not UTF-8: save it as UTF-8")));
    }
    serde_json::from_str(&text).map_err(|error| {
        Exit::BadInput.because(format!(
            "the {what} is not a JSON object ({error}): write such as '{{\"a\":1}}', or @FILE"
        ))
    })
}
