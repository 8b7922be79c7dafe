//! The shape of `gateway.toml`, the reading of the files it names, and reports of their errors.
//!
//! Doc comments on the shape's types become the descriptions in the JSON Schema.

pub mod acme;
pub mod auth;
pub mod charge;
mod compare;
mod document;
mod error;
mod file_pattern;
mod files;
mod forms;
mod http_values;
pub mod identity_token;
mod include;
pub mod limit;
mod loader;
mod mistakes;
mod network;
pub mod pem;
mod placeholder;
pub mod quota;
mod rebase;
mod room;
pub mod route;
mod salvage;
pub mod server;
mod source;
mod spans;
mod syntax;
mod tables;
mod text;
mod timestamp;
pub mod tracing;
mod units;
pub mod upstream;
pub mod usage;
mod wording;

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;
use toml::de::DeTable;

pub use compare::{Changes, Effect, is_subset};
pub use document::{Document, Location};
pub use error::{ConfigError, UnknownName, join, unknown};
pub use files::{FileStamp, Files, ReadError, Watched, read_text};
pub(crate) use forms::text_value;
pub use forms::{Disabled, OneOrMany, Secret, SecretSource, ShortOrTable};
pub use http_values::{ConfigHeaderName, ConfigMethod, UpgradeProtocol};
pub use include::identity as file_identity;
pub use loader::{CertificateExpiry, LoadMode, Loader, ReloadCache, Resources};
pub use mistakes::Mistakes;
pub use network::IpNetwork;
pub use source::{CertField, ClaimPath, Source, members};
pub use spans::KeyPath;
pub use tables::{Released, Table};
pub use text::{CodeUnit, DecodeError, decode, decode_verbatim, utf16_order};
pub use timestamp::Timestamp;
pub use units::{ConfigDuration, Rate, Size};

/// The top-level keys that are written as `[[KEY]]`.
const LISTS: [&str; 2] = ["listener", "route"];

/// Those that are written as `[KEY.NAME]`.
const NAMED: [&str; 6] = ["auth", "limit", "policy", "role", "store", "upstream"];

/// A Portcullis gateway.
// `A` is the table of an authenticator, whose types only a later layer knows.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[serde(bound(deserialize = "A: Deserialize<'de>"))]
#[schemars(title = "gateway.toml")]
pub struct Config<A> {
    /// Further files of this config, by path or by pattern: "routes/*.toml".
    #[serde(default)]
    #[expect(dead_code, reason = "the document has read these files already")]
    pub include: OneOrMany<String>,
    #[serde(default)]
    pub server: server::Server,
    #[serde(default)]
    pub listener: OneOrMany<server::Listener>,
    #[serde(default)]
    pub log: server::Log,
    #[serde(default)]
    pub metrics: server::Metrics,
    pub tracing: Option<tracing::Tracing>,
    #[serde(default)]
    pub headers: server::Headers,
    #[serde(default)]
    pub check: server::Check,
    #[serde(default)]
    pub store: BTreeMap<String, limit::Store>,
    #[serde(default)]
    pub upstream: BTreeMap<String, upstream::Upstream>,
    #[serde(default)]
    pub auth: BTreeMap<String, A>,
    pub identity_token: Option<identity_token::IdentityTokenConfig>,
    #[serde(default)]
    pub role: BTreeMap<String, auth::Role>,
    #[serde(default)]
    pub limit: BTreeMap<String, limit::Limit>,
    pub usage: Option<usage::Usage>,
    /// Policy keys for every route, and for requests that match none.
    #[serde(default)]
    pub defaults: route::PolicyConfig,
    /// Named sets of policy keys.
    #[serde(default)]
    pub policy: BTreeMap<String, route::PolicyConfig>,
    #[serde(default)]
    pub route: OneOrMany<route::Route>,
}

/// The table of an authenticator of any type.
pub trait AnyAuthTable: serde::de::DeserializeOwned {
    /// The values that `type` may have.
    const TYPES: &[&str];
}

impl<A: AnyAuthTable> Config<A> {
    pub fn parse(document: &Document) -> Result<Self, ConfigError> {
        let mut mistakes = Mistakes::default();
        let outcome = Self::salvage(document, &mut mistakes);
        mistakes.conclude(document, outcome)
    }

    /// The config, less whatever it adds to `mistakes`.
    pub fn salvage(document: &Document, mistakes: &mut Mistakes) -> Result<Self, ConfigError> {
        let parsed = document.parsed()?;
        // Each entry of a section becomes a struct of about a route's size, in a list that grows.
        let entries: usize = parsed.tree.values().map(document::member_count).sum();
        document.ensure_room(entries * 3 * size_of::<route::Route>())?;

        if parsed.errors.is_empty()
            && let Ok(config) = Self::from_written(document, parsed.tree)
        {
            return Ok(config);
        }
        Self::from_written(document, salvage::sound_part::<A>(document, mistakes)?)
    }

    fn from_written(document: &Document, mut tree: DeTable<'_>) -> Result<Self, ConfigError> {
        auth::tag_by_type(document, &mut tree, A::TYPES)?;
        if !document.includes.files.is_empty() {
            rebase::paths_in::<A>(document, &mut tree);
        }
        Self::from_tree(tree).map_err(|cause| document.explain(&cause))
    }

    /// The authenticators in `tree` have been tagged.
    fn from_tree(tree: DeTable<'_>) -> Result<Self, toml::de::Error> {
        document::deserialize(tree)
    }
}
