//! How a command ends: its exit code, and the message that goes with it.

use std::io;
use std::process::ExitCode;

use tiergrid_api::ErrorCode;

use super::terminal::note;

/// The exit codes other than success.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Failed = 1,
    /// The command line is wrong, as clap also reports it.
    Usage = 2,
    NotFound = 3,
    /// A condition did not hold, or the command contradicts what exists.
    Conflict = 4,
    /// The cluster cannot be reached or cannot serve. Nothing was changed by the call that failed.
    Unavailable = 5,
    /// A write may have been applied.
    Unknown = 6,
    /// A file, a document or a query is at fault.
    BadInput = 7,
    /// Replicas differ, or one is damaged.
    Inconsistent = 8,
    /// The token is missing, unknown, or does not allow the call.
    Denied = 9,
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct ExitError {
    exit: Exit,
    message: String,
}

impl Exit {
    /// An error that ends the command with this code.
    pub fn because(self, message: impl Into<String>) -> anyhow::Error {
        ExitError { exit: self, message: message.into() }.into()
    }

    fn of(error: &anyhow::Error) -> Self {
        if let Some(error) = error.downcast_ref::<ExitError>() {
            return error.exit;
        }
        match error
            .downcast_ref::<tiergrid_client::Error>()
            .and_then(|error| error.code())
            .map(ErrorCode::status)
        {
            Some(400 | 413) => Self::BadInput,
            Some(401 | 403) => Self::Denied,
            Some(404 | 410) => Self::NotFound,
            Some(409 | 412) => Self::Conflict,
            Some(429 | 503 | 507) => Self::Unavailable,
            Some(504) => Self::Unknown,
            _ => Self::Failed,
        }
    }
}

/// `None` if the call failed with one of `codes`, which then does not end the command.
pub fn none_if_code<T>(result: tiergrid_client::Result<T>, codes: &[ErrorCode]) -> anyhow::Result<Option<T>> {
    match result {
        Err(error) if error.code().is_some_and(|code| codes.contains(&code)) => Ok(None),
        other => Ok(Some(other?)),
    }
}

pub fn report(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    // The reader has closed the pipe, as `head` does. That is not a failure.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    format!("error: {error:#}").lines().for_each(note);
    ExitCode::from(Exit::of(&error) as u8)
}
