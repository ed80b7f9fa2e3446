//! `tiergrid type` and `tiergrid index`: showing and declaring types and their indexes.

use std::time::Duration;

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use tiergrid_api::json::{plain_text, unknown_name};
use tiergrid_api::{IndexState, IndexView, TypeView};
use tiergrid_client::Declare;

use super::arguments::{Documents, SpaceArg, TypeArgs};
use super::client_flags::ClientFlags;
use super::exit::Exit;
use super::table::Table;
use super::terminal::{self, print_json, say};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Type {
    #[command(subcommand)]
    verb: TypeVerb,
    #[command(flatten)]
    flags: ClientFlags,
}

#[derive(Subcommand)]
enum TypeVerb {
    /// List a space's types
    List(SpaceArg),
    /// Show a type's declaration
    Describe(TypeArgs),
    /// Declare a type's id and routing fields, leaving the rest as it is
    Declare {
        #[command(flatten)]
        target: TypeArgs,
        /// The field that holds each entry's id
        #[arg(long, value_name = "FIELD")]
        id: Option<String>,
        /// The field that picks each entry's partition
        #[arg(long, value_name = "FIELD")]
        routing: Option<String>,
    },
}

impl Type {
    pub async fn run(self) -> Result<()> {
        let client = self.flags.connect().await?;
        let view = match self.verb {
            TypeVerb::List(name) => {
                let types = client.space(name.space.as_str()).types().await?;
                return if self.flags.json {
                    print_json(&json!({"types": types}))
                } else {
                    print_types(&types)
                };
            }
            TypeVerb::Describe(target) => target.entries(&client).describe().await?,
            TypeVerb::Declare { target, id, routing } => {
                declare_keys(&target.entries(&client), id, routing).await?
            }
        };
        if self.flags.json {
            return print_json(&view);
        }
        print_types(std::slice::from_ref(&view))?;
        if !view.indexes.is_empty() {
            say("")?;
            print_indexes(&view.indexes)?;
        }
        Ok(())
    }
}

pub async fn declare_keys(
    entries: &Documents,
    id: Option<String>,
    routing: Option<String>,
) -> Result<TypeView> {
    let declare = id.into_iter().fold(entries.declare(), Declare::id);
    Ok(routing.into_iter().fold(declare, Declare::routing).await?)
}

fn print_types(types: &[TypeView]) -> Result<()> {
    let mut table = Table::new(["TYPE", "ENTRIES", "ID", "ROUTING", "INDEXES"]);
    for TypeView { name, entries, id, routing, indexes, .. } in types {
        let [id, routing] = [id, routing].map(|field| field.as_deref().unwrap_or("-"));
        table.row([name as &dyn std::fmt::Display, entries, &id, &routing, &indexes.len()]);
    }
    table.print()
}

fn print_indexes(indexes: &[IndexView]) -> Result<()> {
    let mut table = Table::new(["INDEX", "UNIQUE", "STATE"]);
    for index in indexes {
        let state = match (index.state, &index.problem) {
            (IndexState::Building, _) => format!("building, {}%", index.progress),
            (state, Some(problem)) => format!("{}: {problem}", plain_text(&state)),
            (state, None) => plain_text(&state),
        };
        table.row([index.name.as_str(), if index.unique { "yes" } else { "no" }, &state]);
    }
    table.print()
}

#[derive(clap::Args)]
pub struct Index {
    #[command(subcommand)]
    verb: IndexVerb,
    #[command(flatten)]
    flags: ClientFlags,
}

#[derive(clap::Args)]
struct IndexArgs {
    #[command(flatten)]
    target: TypeArgs,
    /// The index's field paths, such as carrier,origin
    #[arg(required = true, value_delimiter = ',')]
    fields: Vec<String>,
}

#[derive(Subcommand)]
enum IndexVerb {
    /// List a type's indexes
    List(TypeArgs),
    /// Add an index, and wait until it is built
    #[command(alias = "add")]
    Create {
        #[command(flatten)]
        index: IndexArgs,
        /// Refuse two entries with equal values in all the fields
        #[arg(long)]
        unique: bool,
        /// Start the build and return
        #[arg(long)]
        no_wait: bool,
    },
    /// Drop an index; no entry is touched
    Drop(IndexArgs),
}

impl Index {
    pub async fn run(self) -> Result<()> {
        let client = self.flags.connect().await?;
        let flags = &self.flags;
        match self.verb {
            IndexVerb::List(target) => {
                let indexes = target.entries(&client).describe().await?.indexes;
                if flags.json { print_json(&json!({"indexes": indexes})) } else { print_indexes(&indexes) }
            }
            IndexVerb::Create { index: IndexArgs { target, fields }, unique, no_wait } => {
                let entries = target.entries(&client);
                let declare = target.entries(&client).declare();
                let view =
                    if unique { declare.unique_index(&fields) } else { declare.index(&fields) }.await?;
                let index = if no_wait {
                    find(view, &fields)?
                } else {
                    flags.wait_for("the build", wait_until_built(&entries, &fields)).await?
                };
                flags.report(
                    &index,
                    format_args!("the index {} of {target} is {}", index.name, plain_text(&index.state)),
                )
            }
            IndexVerb::Drop(IndexArgs { target, fields }) => {
                let entries = target.entries(&client);
                let name = find(entries.describe().await?, &fields)?.name;
                entries.declare().drop_index(fields).await?;
                flags.report(&json!({"dropped": name}), format_args!("dropped the index {name} of {target}"))
            }
        }
    }
}

fn find(view: TypeView, fields: &[String]) -> Result<IndexView> {
    let known: Vec<_> = view.indexes.iter().map(|index| index.name.as_str()).collect();
    let missing = || match known[..] {
        [] => format!("the type {} has no indexes", view.name),
        _ => unknown_name("index", &fields.join(","), &known),
    };
    view.indexes
        .iter()
        .find(|index| index.fields == fields)
        .cloned()
        .ok_or_else(|| Exit::NotFound.because(missing()))
}

async fn wait_until_built(entries: &Documents, fields: &[String]) -> Result<IndexView> {
    let progress = terminal::progress(100).with_message("per cent built");
    loop {
        let index = find(entries.describe().await?, fields)?;
        match index.state {
            IndexState::Ready => return Ok(index),
            IndexState::Building => progress.set_position(index.progress.into()),
            IndexState::Failed => {
                let problem = index.problem.unwrap_or_default();
                return Err(
                    Exit::Conflict.because(format!("the index {} cannot be built: {problem}", index.name))
                );
            }
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
