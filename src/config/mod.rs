//! The shape of `gateway.toml`, the reading of the files it names, and reports of their faults.
//!
//! Doc comments on the shape's types become the descriptions in the JSON Schema.

pub mod auth;
mod document;
mod fault;
mod files;
mod forms;
pub mod limit;
mod loader;
pub mod pem;
pub mod route;
pub mod server;
mod source;
mod units;
pub mod upstream;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

pub use document::{At, Document, Moment};
pub use fault::{Fault, join, unknown};
pub use files::{Files, Stamp, decode, read_text};
pub(crate) use forms::text_value;
pub use forms::{Elsewhere, Form, Header, Many, Net, Off, Secret, Verb};
pub use loader::{Kept, Loader, Purpose};
pub use source::{CertField, ClaimPath, Source, members};
pub use units::{Rate, Size, Span};

/// A Portcullis gateway.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
#[schemars(title = "gateway.toml")]
pub struct Config {
    pub server: server::Server,
    pub listener: Many<server::Listener>,
    pub log: server::Log,
    pub metrics: server::Metrics,
    pub headers: server::Headers,
    pub check: server::Check,
    pub store: BTreeMap<String, limit::Store>,
    pub upstream: BTreeMap<String, upstream::Upstream>,
    pub auth: BTreeMap<String, auth::Auth>,
    pub role: BTreeMap<String, auth::Role>,
    pub limit: BTreeMap<String, limit::Limit>,
    /// Policy keys for every route, and for requests that match none.
    pub defaults: route::Keys,
    /// Named sets of policy keys.
    pub policy: BTreeMap<String, route::Keys>,
    pub route: Many<route::Route>,
}

impl Config {
    pub fn parse(document: &Document) -> Result<Self, Fault> {
        let mut tree = document.tree()?;
        auth::tag_by_type(document, tree.get_mut())?;
        document.deserialize(tree)
    }
}
