//! A node's log: one line for each event on standard error, as text or as JSON.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

use tiergrid_server::config::LogFormat;

/// openraft logs every failed call to a peer that is down, and actix every malformed request. Both are switched
/// off, because the node logs the failures that matter itself.
const DEFAULT_FILTER: &str = "warn,tiergrid=info,openraft=off,actix_http=off";

pub fn start(format: LogFormat) {
    let filter = EnvFilter::try_from_env("TIERGRID_LOG").unwrap_or_else(|_| DEFAULT_FILTER.into());
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => logs.with_target(false).with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => {
            logs.json().flatten_event(true).with_current_span(false).with_span_list(false).init();
            std::panic::set_hook(Box::new(|panic| {
                tracing::error!(thread = std::thread::current().name(), "{panic}");
            }));
        }
    }
}
