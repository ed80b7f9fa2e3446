//! `tiergrid metrics`: one node's metrics.

use std::io::Write;

use anyhow::Result;
use serde_json::{Map, Value, json};
use tiergrid_api::NodeName;
use tiergrid_client::Client;

use super::arguments::{find_node, parsed};
use super::client_flags::ClientFlags;
use super::terminal::{self, print_json};

#[derive(clap::Args)]
pub struct Metrics {
    /// Only the metrics whose name contains this
    filter: Option<String>,
    /// The node to ask [default: one of --url]
    #[arg(long, value_parser = parsed::<NodeName>)]
    node: Option<NodeName>,
    #[command(flatten)]
    flags: ClientFlags,
}

impl Metrics {
    pub async fn run(self) -> Result<()> {
        let mut client = self.flags.connect_with(Client::builder().direct(false)).await?;
        if let Some(name) = &self.node {
            let node = find_node(client.cluster().await?.nodes, name)?;
            client = client.at_node(node.name.as_str()).await?;
        }
        let text = client.metrics().await?;
        let wanted = |line: &&str| {
            let name =
                line.trim_start_matches("# HELP ").trim_start_matches("# TYPE ").split(['{', ' ']).next();
            self.filter.as_ref().is_none_or(|filter| name.is_some_and(|name| name.contains(filter)))
        };
        let mut lines = text.lines().filter(wanted);
        if self.flags.json {
            return print_json(&lines.filter_map(sample).collect::<Vec<_>>());
        }
        let mut out = terminal::out();
        lines.try_for_each(|line| writeln!(out, "{}", terminal::printable(line)))?;
        Ok(out.flush()?)
    }
}

/// One line of Prometheus text as JSON, unless it is a comment.
fn sample(line: &str) -> Option<Value> {
    let (name, mut rest) = line.split_at(line.find(['{', ' ']).filter(|_| !line.starts_with('#'))?);
    let mut labels = Map::new();
    while let Some((label, quoted)) = rest.strip_prefix(['{', ',']).and_then(|rest| rest.split_once('=')) {
        // A label's escapes are a subset of JSON's.
        let mut values = serde_json::Deserializer::from_str(quoted).into_iter::<Value>();
        labels.insert(label.to_owned(), values.next()?.ok()?);
        rest = &quoted[values.byte_offset()..];
    }
    let value = rest.trim_start_matches(['{', ',', '}']).split_whitespace().next()?;
    let value = serde_json::from_str(value).unwrap_or_else(|_| Value::from(value));
    Some(json!({"name": name, "labels": labels, "value": value}))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prometheus_text_becomes_json() {
        assert_eq!(sample("# TYPE up gauge"), None);
        assert_eq!(sample("up 1"), Some(json!({"name": "up", "labels": {}, "value": 1})));
        assert_eq!(
            sample(r#"hits{space="a\"},b",le="+Inf"} 0.5"#),
            Some(json!({"name": "hits", "labels": {"space": "a\"},b", "le": "+Inf"}, "value": 0.5}))
        );
    }
}
