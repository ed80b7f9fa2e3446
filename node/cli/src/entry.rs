//! `tiergrid get`, `put` and `delete`: one entry by its id.

use anyhow::Result;
use serde_json::json;
use serde_json::value::RawValue;
use tiergrid_api::json::excerpt;
use tiergrid_api::{Consistency, EntryId, EntryKey, Envelope, RoutingValue, Span, Version};

use super::arguments::{Documents, TypeArgs, json_argument, parsed};
use super::client_flags::ClientFlags;
use super::exit::Exit;
use super::terminal::print_json;

#[derive(clap::Args)]
struct Entry {
    #[command(flatten)]
    target: TypeArgs,
    /// The entry's id
    #[arg(value_parser = parsed::<EntryId>, allow_negative_numbers = true)]
    id: EntryId,
    /// Its routing value, if the type has a routing field
    #[arg(long, value_name = "VALUE", value_parser = parsed::<RoutingValue>)]
    routing: Option<RoutingValue>,
}

impl Entry {
    async fn open(&self, flags: &ClientFlags) -> Result<(Documents, EntryKey)> {
        Ok((
            self.target.entries(&flags.connect().await?),
            EntryKey { id: self.id.clone(), routing: self.routing.clone() },
        ))
    }

    /// Prints the document, or with `--json` its envelope.
    fn print(&self, found: Option<Envelope<Box<RawValue>>>, flags: &ClientFlags) -> Result<()> {
        let missing = || {
            Exit::NotFound.because(format!("{} has no entry {:?}", self.target, excerpt(self.id.as_str())))
        };
        let found = found.ok_or_else(missing)?;
        if flags.json { print_json(&found) } else { print_json(&found.value) }
    }
}

#[derive(clap::Args)]
pub struct Get {
    #[command(flatten)]
    entry: Entry,
    /// How fresh the answer must be: lease, quorum or any
    #[arg(long, value_name = "LEVEL", default_value = "lease", value_parser = parsed::<Consistency>)]
    consistency: Consistency,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Get {
    pub async fn run(self) -> Result<()> {
        let (entries, key) = self.entry.open(&self.flags).await?;
        self.entry.print(entries.get(key).consistency(self.consistency).await?, &self.flags)
    }
}

#[derive(clap::Args)]
pub struct Put {
    #[command(flatten)]
    entry: Entry,
    /// A JSON object, or @FILE, or `-` for standard input
    #[arg(default_value = "-")]
    document: String,
    /// Make the entry expire after this long
    #[arg(long, value_name = "DURATION", value_parser = parsed::<Span>)]
    lease: Option<Span>,
    /// Only if there is no such entry
    #[arg(long, group = "condition")]
    if_absent: bool,
    /// Only if there is such an entry
    #[arg(long, group = "condition")]
    if_present: bool,
    /// Only if the entry has this version
    #[arg(long, value_name = "N", group = "condition")]
    if_version: Option<u64>,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Put {
    pub async fn run(self) -> Result<()> {
        let document = json_argument("document", &self.document)?;
        let (entries, key) = self.entry.open(&self.flags).await?;
        let mut put = entries.put(key, &document);
        if let Some(lease) = self.lease {
            put = put.lease(lease.into());
        }
        let written = match self.if_version {
            Some(version) => put.if_version(Version(version)),
            None if self.if_absent => put.if_absent(),
            None if self.if_present => put.if_present(),
            None => put,
        }
        .await?;
        let id = self.entry.id;
        let version = written.version;
        let created = written.created;
        self.flags.report(
            &json!({"id": id, "version": version, "created": created}),
            format_args!("{} {id} at version {version}", if created { "created" } else { "replaced" }),
        )
    }
}

#[derive(clap::Args)]
pub struct Delete {
    #[command(flatten)]
    entry: Entry,
    /// Only if the entry has this version, as after `take --hold`
    #[arg(long, value_name = "N")]
    if_version: Option<u64>,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Delete {
    pub async fn run(self) -> Result<()> {
        let (entries, key) = self.entry.open(&self.flags).await?;
        let delete =
            self.if_version.into_iter().fold(entries.delete(key), |delete, n| delete.if_version(Version(n)));
        self.entry.print(delete.await?, &self.flags)
    }
}
