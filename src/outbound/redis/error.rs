//! Why a store gave no answer.

use redis::{ErrorKind, RedisError};

use super::replies::ErrorReply;
use crate::config::ConfigDuration;

/// A command's failure. Its text is fit for the log: it holds no secret and nothing of a client's.
#[derive(Debug, thiserror::Error)]
#[error("store {store}: {failure}")]
pub struct StoreError {
    pub(super) store: String,
    pub(super) failure: Failure,
}

impl StoreError {
    /// The class of the error reply, if the server sent one.
    pub fn reply(&self) -> Option<ErrorReply> {
        match self.failure {
            Failure::Reply(reply) => Some(reply),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("it is down")]
    Down,
    #[error("no answer within {}", .0)]
    Timeout(ConfigDuration),
    /// The connection ended, or could not be made.
    #[error("{0}")]
    Connection(RedisError),
    #[error("{0}")]
    Reply(ErrorReply),
    #[error("the sentinels know no master of this name")]
    UnknownMaster,
}

impl Failure {
    /// Its `error.type` in a span.
    pub fn class(&self) -> &'static str {
        match self {
            Self::Down | Self::UnknownMaster => "down",
            Self::Timeout(_) => "timeout",
            Self::Connection(_) => "broken",
            Self::Reply(reply) => reply.name(),
        }
    }
}

impl From<RedisError> for Failure {
    fn from(error: RedisError) -> Self {
        if let Some(code) = error.code() {
            return Self::Reply(ErrorReply::classify(code, error.detail().unwrap_or("")));
        }
        match error.kind() {
            ErrorKind::AuthenticationFailed => Self::Reply(ErrorReply::WrongPassword),
            ErrorKind::Parse | ErrorKind::UnexpectedReturnType => {
                Self::Reply(ErrorReply::Unreadable)
            }
            _ => Self::Connection(error),
        }
    }
}
