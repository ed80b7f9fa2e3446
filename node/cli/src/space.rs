//! `tiergrid space`: creating, describing, altering and dropping spaces.

use anyhow::Result;
use clap::Subcommand;
use serde_json::{Map, Value, json};
use tiergrid_api::ErrorCode;
use tiergrid_api::json::plain_text;
use tiergrid_client::Space;

use super::arguments::{SpaceArg, json_argument};
use super::client_flags::ClientFlags;
use super::confirmation::Confirmation;
use super::exit::{Exit, none_if_code};
use super::summary::SpaceSummary;
use super::table::Table;
use super::terminal::{self, counted, print_json, say};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    flags: ClientFlags,
}

#[derive(Subcommand)]
enum Verb {
    /// Create a space
    Create {
        #[command(flatten)]
        name: SpaceArg,
        #[command(flatten)]
        settings: Settings,
        /// Succeed, and change nothing, if it exists
        #[arg(long)]
        if_missing: bool,
    },
    /// List the spaces
    List,
    /// Show a space's settings and where its partitions are
    Describe(SpaceArg),
    /// Change settings of a space, leaving the others as they are
    Alter {
        #[command(flatten)]
        name: SpaceArg,
        #[command(flatten)]
        settings: Settings,
    },
    /// Delete a space and all its entries
    Drop {
        #[command(flatten)]
        name: SpaceArg,
        #[command(flatten)]
        confirmation: Confirmation,
    },
}

#[derive(clap::Args)]
pub struct Settings {
    /// How many partitions there are, for good
    #[arg(long, value_name = "N")]
    partitions: Option<u64>,
    /// How many backups each partition has
    #[arg(long, value_name = "N")]
    backups: Option<u64>,
    /// Any setting, such as storage.fsync=false; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    set: Vec<(String, Value)>,
    /// Settings as a JSON object, or @FILE; the other flags override it
    #[arg(long, value_name = "JSON")]
    settings: Option<String>,
}

fn assignment(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write such as cache.policy=lru")?;
    Ok((name.trim().to_owned(), serde_json::from_str(value).unwrap_or_else(|_| value.trim().into())))
}

impl Settings {
    /// The request's body. The node checks it, since it may know settings that this program does not.
    fn body(self) -> Result<Map<String, Value>> {
        self.over(Map::new())
    }

    /// The settings in `body`, overridden by those that the flags give.
    pub fn over(self, mut body: Map<String, Value>) -> Result<Map<String, Value>> {
        let stated = self.settings.map(|json| json_argument::<Map<_, _>>("settings", &json)).transpose()?;
        for (name, value) in stated.unwrap_or_default() {
            match (body.get_mut(&name), value) {
                (Some(Value::Object(group)), Value::Object(changes)) => group.extend(changes),
                (_, value) => drop(body.insert(name, value)),
            }
        }
        let counts = [("partitions", self.partitions), ("backups", self.backups)];
        let counts = counts.into_iter().filter_map(|(name, count)| Some((name.to_owned(), count?.into())));
        for (path, value) in self.set.into_iter().chain(counts) {
            let mut group = &mut body;
            let mut name = path.as_str();
            while let Some((outer, inner)) = name.split_once('.') {
                let nested = group.entry(outer).or_insert_with(|| json!({})).as_object_mut();
                group = nested.ok_or_else(|| {
                    Exit::Usage.because(format!("`{outer}` is given a value, so `{path}` cannot be"))
                })?;
                name = inner;
            }
            group.insert(name.to_owned(), value);
        }
        Ok(body)
    }
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.flags.connect().await?;
        let flags = &self.flags;
        let of = |name: &SpaceArg| client.space(name.space.as_str());
        match self.verb {
            Verb::Create { name, settings, if_missing } => {
                let space = of(&name);
                let body = settings.body()?;
                let exists = none_if_code(space.describe().await, &[ErrorCode::SpaceNotFound])?.is_some();
                if exists && !if_missing {
                    let remedy = "change it with `tiergrid space alter`, or pass --if-missing";
                    return Err(Exit::Conflict.because(format!("the space {} exists: {remedy}", name.space)));
                }
                if !exists {
                    let _spinner = terminal::spinner("starting the partitions");
                    space.create_with(body).await?;
                }
                let view = space.describe().await?;
                let shape = [
                    counted(view.partitions.get().into(), "partition"),
                    counted(view.backups.get().into(), "backup"),
                ];
                let action = if exists { "kept" } else { "created" };
                flags.report(
                    &view,
                    format_args!("{action} the space {} with {}", name.space, shape.join(" and ")),
                )
            }
            Verb::List if flags.json => {
                print_json(&json!({"spaces": SpaceSummary::of_all(&client).await?.0}))
            }
            Verb::List => SpaceSummary::print(&SpaceSummary::of_all(&client).await?.0),
            Verb::Describe(name) => describe(&of(&name), flags).await,
            Verb::Alter { name, settings } => {
                let space = of(&name);
                let body = settings.body()?;
                if body.is_empty() {
                    return Err(Exit::Usage
                        .because("name a setting to change, such as --backups 2 or --set cache.size=1000"));
                }
                // The same call would create a space whose name is mistyped.
                space.describe().await?;
                space.create_with(body).await?;
                flags.report(&space.describe().await?, format_args!("altered the space {}", name.space))
            }
            Verb::Drop { name, confirmation } => {
                let space = of(&name);
                let entries = counted(
                    SpaceSummary::new(space.describe().await?, space.partitions().await?).entries,
                    "entry",
                );
                confirmation.ask(format_args!("delete the space {} with its {entries}", name.space))?;
                space.drop_with_data().await?;
                flags
                    .report(&json!({"dropped": name.space}), format_args!("dropped the space {}", name.space))
            }
        }
    }
}

async fn describe(space: &Space, flags: &ClientFlags) -> Result<()> {
    let mut settings = serde_json::to_value(space.describe().await?)?;
    let partitions = space.partitions().await?;
    if flags.json {
        settings["placement"] = serde_json::to_value(partitions)?;
        return print_json(&settings);
    }
    let mut table = Table::new(["SETTING", "VALUE"]);
    list_settings("", &settings, &mut table);
    table.print()?;
    say("")?;
    let mut table = Table::new(["PARTITION", "NODE", "ROLE", "ENTRIES", "APPLIED", "PATH"]);
    for partition in &partitions {
        for replica in &partition.replicas {
            let problem = replica.problem.as_ref().map_or(String::new(), |problem| format!(" ({problem})"));
            let role = plain_text(&replica.role);
            let path = format!("{}{problem}", replica.path);
            table.row([
                &partition.id as &dyn std::fmt::Display,
                &replica.node,
                &role,
                &replica.entries,
                &replica.applied,
                &path,
            ]);
        }
    }
    table.print()?;
    let moves = partitions.iter().flat_map(|partition| partition.moves.iter().map(|it| (partition.id, it)));
    moves
        .into_iter()
        .try_for_each(|(id, it)| say(format_args!("partition {id}: {}", super::placement::describe_move(it))))
}

fn list_settings(path: &str, value: &Value, table: &mut Table) {
    match value {
        Value::Object(group) => {
            group.iter().for_each(|(name, value)| list_settings(&format!("{path}.{name}"), value, table))
        }
        value => table.row([path.trim_start_matches('.'), &plain_text(value)]),
    }
}
