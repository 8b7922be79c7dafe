//! The one way in which moving a message can fail.

/// The peer broke off, or broke the protocol. Either way the message cannot be completed.
#[derive(Debug, thiserror::Error)]
#[error("the peer broke off, or broke the protocol")]
pub struct TransportError;
