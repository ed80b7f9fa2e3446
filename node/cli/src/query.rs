//! `tiergrid query`, `take`, `clear` and `watch`: the entries that meet a condition.

use std::io::Write;

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt};
use serde_json::json;
use serde_json::value::RawValue;
use tiergrid_api::{Consistency, Envelope, Explain, RoutingValue, Span};
use tiergrid_client::{Error, Query as ClientQuery};
use tiergrid_import::raw_json;

use super::arguments::{Documents, TypeArgs, parsed};
use super::client_flags::ClientFlags;
use super::confirmation::Confirmation;
use super::exit::Exit;
use super::table::Table;
use super::terminal::{self, counted, note, print_json, say, write_json_line};

/// A table has to be in memory to be aligned, and nobody reads a longer one.
const TABLE_ROWS_MAX: u64 = 10_000;
const TABLE_ROWS_DEFAULT: u64 = 100;

/// The arguments that pick entries.
#[derive(clap::Args)]
struct QueryArgs {
    #[command(flatten)]
    target: TypeArgs,
    /// A SQL condition, such as "carrier = 'UA' AND delay > 60" [default: every entry]
    #[arg(value_name = "WHERE")]
    condition: Option<String>,
    /// The value of the next `?`: JSON, or else text; may be repeated
    #[arg(long, value_name = "VALUE", allow_hyphen_values = true)]
    param: Vec<String>,
    /// Only the entries with this routing value
    #[arg(long, value_name = "VALUE", value_parser = parsed::<RoutingValue>)]
    routing: Option<RoutingValue>,
}

impl QueryArgs {
    async fn open(&self, flags: &ClientFlags) -> Result<Documents> {
        Ok(self.target.entries(&flags.connect().await?))
    }

    fn of(&self, entries: &Documents) -> ClientQuery<Box<RawValue>> {
        let condition = self.condition.iter().filter(|condition| !condition.trim().is_empty());
        let query = condition.fold(entries.query(), ClientQuery::filter);
        let query = self.routing.iter().fold(query, ClientQuery::routing);
        self.param.iter().fold(query, |query, param| match serde_json::from_str::<&RawValue>(param) {
            Ok(json) => query.bind(json),
            Err(_) => query.bind(param),
        })
    }
}

#[derive(clap::Args)]
pub struct Query {
    #[command(flatten)]
    selection: QueryArgs,
    /// The field paths to show
    #[arg(long, value_name = "FIELDS", value_delimiter = ',', conflicts_with_all = ["count", "aggregate"])]
    select: Vec<String>,
    /// The field paths to sort by; a leading `-` descends
    #[arg(
        long,
        value_name = "FIELDS",
        value_delimiter = ',',
        allow_hyphen_values = true,
        conflicts_with = "count"
    )]
    order_by: Vec<String>,
    /// The most rows [default: 100 entries in a table, otherwise all]
    #[arg(long, value_name = "N", conflicts_with = "count")]
    limit: Option<u64>,
    /// Only count the matches
    #[arg(long, group = "mode")]
    count: bool,
    /// A column such as 'n=count(*)' or 'avg(delay)'; may be repeated
    #[arg(long, value_name = "[NAME=]FUNCTION", group = "mode")]
    aggregate: Vec<String>,
    /// The field paths whose values make a row of --aggregate
    #[arg(long, value_name = "FIELDS", value_delimiter = ',', requires = "aggregate")]
    group_by: Vec<String>,
    /// Show which indexes one page uses and what it examines, instead of its entries
    #[arg(long, group = "mode")]
    explain: bool,
    /// How fresh the answer must be: lease, quorum or any
    #[arg(long, value_name = "LEVEL", default_value = "lease", value_parser = parsed::<Consistency>)]
    consistency: Consistency,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Query {
    pub async fn run(self) -> Result<()> {
        let entries = self.selection.open(&self.flags).await?;
        // A mistyped type would only match nothing.
        entries.describe().await?;
        let mut query = self.selection.of(&entries.with_timeout(self.flags.long_timeout()));
        query = query.consistency(self.consistency).order_by(&self.order_by);
        query = self.limit.into_iter().fold(query, ClientQuery::limit);
        if !self.select.is_empty() {
            query = query.select(&self.select);
        }
        if self.count {
            let count = with_spinner(query.count()).await?;
            self.flags.report(&json!({"count": count}), count)
        } else if self.explain {
            self.print_plan(&with_spinner(query.explain()).await?)
        } else if !self.aggregate.is_empty() {
            self.print_aggregates(query).await
        } else if self.flags.json {
            let mut out = terminal::out();
            let mut all = query.stream();
            while let Some(entry) = all.try_next().await? {
                write_json_line(&mut out, &entry)?;
            }
            Ok(out.flush()?)
        } else {
            self.print_table(query).await
        }
    }

    async fn print_table(&self, query: ClientQuery<Box<RawValue>>) -> Result<()> {
        let limit = self.limit.unwrap_or(TABLE_ROWS_DEFAULT);
        if limit > TABLE_ROWS_MAX {
            return Err(Exit::Usage.because(format!(
                "a table has at most {TABLE_ROWS_MAX} rows: use --json or `tiergrid export`"
            )));
        }
        let mut entries = with_spinner(query.limit(limit + 1).all()).await?;
        let more = entries.len() as u64 > limit;
        entries.truncate(limit as usize);
        print_entries(&entries, &self.select, false)?;
        note(format_args!(
            "{}{}",
            counted(entries.len() as u64, "entry"),
            if more { "; there are more (see --limit)" } else { "" }
        ));
        Ok(())
    }

    async fn print_aggregates(&self, query: ClientQuery<Box<RawValue>>) -> Result<()> {
        let columns = self.aggregate.iter().map(|column| column.split_once('=').unwrap_or((column, column)));
        let request = query.aggregate::<Box<RawValue>>().group_by(&self.group_by);
        let request =
            columns.clone().fold(request, |request, (name, function)| request.column(name.trim(), function));
        let rows = with_spinner(request.into_future()).await?;
        if self.flags.json {
            return rows.iter().try_for_each(print_json);
        }
        let names: Vec<_> =
            self.group_by.iter().map(String::as_str).chain(columns.map(|(name, _)| name.trim())).collect();
        let mut table = Table::new(&names);
        rows.iter().for_each(|row| table.row(names.iter().map(|name| cell(row, name))));
        table.print()
    }

    fn print_plan(&self, plan: &Explain) -> Result<()> {
        if self.flags.json {
            return print_json(plan);
        }
        let indexes = if plan.indexes.is_empty() { "none".to_owned() } else { plan.indexes.join("; ") };
        let mut table = Table::new(["INDEXES", "SCANNED", "CACHE", "OFF-HEAP", "DISK", "INDEX ONLY"]);
        let counts = [plan.scanned, plan.cache, plan.off_heap, plan.disk, plan.index_only];
        table.row([indexes].into_iter().chain(counts.map(|count| count.to_string())));
        table.print()
    }
}

async fn with_spinner<T>(work: impl Future<Output = T>) -> T {
    let _spinner = terminal::spinner("");
    work.await
}

/// The value of a field, or else at a path; empty if there is none.
fn cell(document: &RawValue, path: &str) -> String {
    fn field<'a>(json: &'a RawValue, name: &str) -> Option<&'a RawValue> {
        raw_json::fields(json.get())
            .ok()?
            .into_iter()
            .rev()
            .find(|(field, _)| field == name)
            .map(|(_, value)| value)
    }
    let nested = || raw_json::at_path(document.get(), path);
    field(document, path).or_else(nested).map(|value| raw_json::text(value).into_owned()).unwrap_or_default()
}

/// A table of the `selected` paths, or of every top-level field.
fn print_entries(entries: &[Envelope<Box<RawValue>>], selected: &[String], versions: bool) -> Result<()> {
    const COLUMNS_MAX: usize = 200;
    if entries.is_empty() {
        return Ok(());
    }
    let mut columns = selected.to_vec();
    for entry in entries.iter().filter(|_| selected.is_empty()) {
        for (name, _) in raw_json::fields(entry.value.get())? {
            if columns.len() <= COLUMNS_MAX && !columns.iter().any(|column| *column == name) {
                columns.push(name.into_owned());
            }
        }
    }
    if columns.len() > COLUMNS_MAX {
        columns.truncate(COLUMNS_MAX);
        note(format_args!("only the first {COLUMNS_MAX} fields are shown (see --json)"));
    }
    let labels = ["ID"].into_iter().chain(versions.then_some("VERSION"));
    let mut table = Table::new(labels.chain(columns.iter().map(String::as_str)));
    for entry in entries {
        let labels = [entry.id.to_string()].into_iter().chain(versions.then(|| entry.version.to_string()));
        table.row(labels.chain(columns.iter().map(|column| cell(&entry.value, column))));
    }
    table.print()
}

#[derive(clap::Args)]
pub struct Take {
    #[command(flatten)]
    selection: QueryArgs,
    /// The field paths to sort by; a leading `-` descends
    #[arg(long, value_name = "FIELDS", value_delimiter = ',', allow_hyphen_values = true)]
    order_by: Vec<String>,
    /// The most entries to take
    #[arg(long, value_name = "N", default_value_t = 1)]
    limit: u64,
    /// Wait this long for a first match
    #[arg(long, value_name = "DURATION", value_parser = parsed::<Span>)]
    wait: Option<Span>,
    /// Only hide them from other takes for this long; `delete --if-version` finishes with one
    #[arg(long, value_name = "DURATION", value_parser = parsed::<Span>)]
    hold: Option<Span>,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Take {
    pub async fn run(self) -> Result<()> {
        let query = self.selection.of(&self.selection.open(&self.flags).await?).order_by(self.order_by);
        let take = query.limit(self.limit).wait(self.wait.unwrap_or_default().into()).take();
        let taken =
            with_spinner(self.hold.into_iter().fold(take, |take, hold| take.hold(hold.into())).into_future())
                .await?;
        if taken.is_empty() {
            return Err(Exit::NotFound.because(format!("no entry of {} matches", self.selection.target)));
        }
        if self.flags.json {
            taken.iter().try_for_each(print_json)
        } else if self.hold.is_some() {
            print_entries(&taken, &[], true)
        } else {
            // The entries have been removed from the space, so print them in full: a table might truncate them.
            taken.iter().try_for_each(|entry| print_json(&entry.value))
        }
    }
}

#[derive(clap::Args)]
pub struct Clear {
    #[command(flatten)]
    selection: QueryArgs,
    #[command(flatten)]
    confirmation: Confirmation,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Clear {
    pub async fn run(self) -> Result<()> {
        let entries = self.selection.open(&self.flags).await?;
        let target = &self.selection.target;
        entries.describe().await?;
        let query = self.selection.of(&entries.with_timeout(self.flags.long_timeout()));
        if !self.confirmation.is_given() {
            let count = counted(with_spinner(query.clone().count()).await?, "entry");
            self.confirmation.ask(format_args!("delete {count} of {target}"))?;
        }
        let count = with_spinner(query.clear().into_future()).await?;
        self.flags
            .report(&json!({"count": count}), format_args!("deleted {} of {target}", counted(count, "entry")))
    }
}

#[derive(clap::Args)]
pub struct Watch {
    #[command(flatten)]
    selection: QueryArgs,
    /// Start after this event, whose id --json showed
    #[arg(long, value_name = "EVENT_ID", allow_hyphen_values = true)]
    after: Option<String>,
    /// End after so many events
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Watch {
    pub async fn run(self) -> Result<()> {
        let subscribe = self.selection.of(&self.selection.open(&self.flags).await?).events();
        let mut events =
            self.after.into_iter().fold(subscribe, |subscribe, id| subscribe.after(id.into())).await?;
        note(format_args!("watching {}", self.selection.target));
        let mut left = self.limit.unwrap_or(u64::MAX);
        while left > 0
            && let Some(event) = events.next().await
        {
            match event {
                Ok(event) if self.flags.json => {
                    #[derive(serde::Serialize)]
                    struct Line<'a> {
                        event: &'a str,
                        event_id: &'a str,
                        entry: &'a Envelope<Box<RawValue>>,
                    }
                    print_json(&Line {
                        event: event.kind.as_str(),
                        event_id: event.id.as_str(),
                        entry: &event.entry,
                    })?;
                }
                Ok(event) => {
                    say(format_args!("{:6}  {}  {}", event.kind.as_str(), event.entry.id, event.entry.value))?
                }
                Err(error @ Error::Unavailable { .. }) => {
                    note(format_args!("{error}; still trying"));
                    continue;
                }
                Err(error) => return Err(error.into()),
            }
            left -= 1;
        }
        Ok(())
    }
}
