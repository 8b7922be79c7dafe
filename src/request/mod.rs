//! A request as checks see it: its head, its client, its path and its body, and the sources in
//! them.
//!
//! Nothing here knows of sockets, routes or credentials, so `explain` and `test` use all of it.

pub mod affix;
mod basic;
pub mod body;
mod client;
mod context;
mod dry_run;
mod extracted;
pub mod field;
mod forwarded;
mod head;
mod headers;
mod held_body;
mod host;
mod id;
mod inspect;
pub mod path;
pub mod pattern;
pub mod reading;
mod recorded;
mod strict_json;

pub use crate::envelope::Reply;
pub use basic::BasicCredentials;
pub use body::BodySource;
pub use client::Peer;
pub use context::{DEFAULT_MAX_BODY, RequestContext};
pub use dry_run::{DryRun, MockIdentity, StepResult};
pub use extracted::Extracted;
pub use head::{RequestHead, is_method_override};
pub use headers::{
    HeaderScreen, HeaderSink, Sender, cookies, encode_value, is_per_hop, is_proxy_challenge,
    nominated, reads_as, remove_nominated, tokens,
};
pub use host::host_of;
pub use recorded::{
    Counting, Recorded, RecordedCaller, RecordedCredential, RecordedTenant, Unjudged,
};
pub use strict_json::Strict;
