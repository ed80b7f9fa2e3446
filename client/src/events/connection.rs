//! One connection to a type's `/events` route.

use std::sync::Arc;
use std::time::Duration;

use reqwest::Response;
use tiergrid_api::{EventKind, Problem};
use tokio::time::timeout;

use super::EventId;
use super::sse::{Block, Parser};
use crate::net::{AttemptError, Endpoint, HttpCall, Retry, root_cause};
use crate::{Result, Space};

/// Three missed heartbeats.
const SILENCE_MAX: Duration = Duration::from_secs(15);

pub(super) struct EventConnection {
    response: Response,
    parser: Parser,
    endpoint: Arc<Endpoint>,
    /// Where to resume after what has been returned.
    pub position: EventId,
}

impl EventConnection {
    /// Connects, and returns once the node has sent the stream's starting position.
    pub async fn open(space: &Space, call: &HttpCall, after: Option<&EventId>) -> Result<Self> {
        let call = &after
            .into_iter()
            .fold(call.clone().short(), |call, id| call.header("last-event-id", id.as_str()));
        let attempt = |endpoint: Arc<Endpoint>, budget| async move {
            let response = endpoint.open(call, budget).await?;
            let mut connection =
                Self { response, parser: Parser::default(), endpoint, position: EventId(String::new()) };
            while connection.position.0.is_empty() {
                connection.block().await?;
            }
            Ok(connection)
        };
        space.routes()?.with_retries(None, Retry::new(call, space.timeout), attempt).await
    }

    /// The next event's kind and envelope. After a failure, open a new connection.
    pub async fn next(&mut self) -> Result<(EventKind, Vec<u8>), AttemptError> {
        loop {
            let Block { event, data, .. } = self.block().await?;
            if let Some(kind) = event.as_deref().and_then(EventKind::from_name) {
                return Ok((kind, data));
            }
        }
    }

    async fn block(&mut self) -> Result<Block, AttemptError> {
        loop {
            if let Some(mut block) = self.parser.next() {
                if block.event.as_deref() == Some("error") {
                    let problem = serde_json::from_slice::<Problem>(&block.data);
                    return Err(problem
                        .map_or_else(|_| self.lost("it sent an unreadable error"), AttemptError::Answered));
                }
                if let Some(id) = block.id.take() {
                    self.position = EventId(id);
                }
                return Ok(block);
            }
            match timeout(SILENCE_MAX, self.response.chunk()).await {
                Ok(Ok(Some(bytes))) if self.parser.feed(&bytes) => {}
                Ok(Ok(Some(_))) => return Err(self.lost("an event is too large")),
                Ok(Ok(None)) => return Err(self.lost("it was closed")),
                Ok(Err(error)) => return Err(self.lost(&root_cause(&error))),
                Err(_) => {
                    self.endpoint.set_up(false);
                    return Err(self.lost("it fell silent"));
                }
            }
        }
    }

    fn lost(&self, cause: &str) -> AttemptError {
        AttemptError::Lost(format!("the event stream from {} broke: {cause}", self.endpoint.url))
    }
}
