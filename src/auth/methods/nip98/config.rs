//! The keys of `type = "nip98"`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::auth::single_use::SingleUseConfig;
use crate::config::auth::authenticator_table;
use crate::config::{ConfigDuration, OneOrMany, Secret, ShortOrTable, Source};

authenticator_table! {
    /// Signed Nostr events.
    pub struct Nip98Config {
        /// The public origins that clients sign.
        pub origins: OneOrMany<Secret>,
        pub mode: Nip98Mode,
        /// The kind of the events. Default: 27235. Any other is bound by `tags`, not by a URL.
        pub kind: Option<u16>,
        /// For another `kind`: the value that each of these tags must have.
        pub tags: BTreeMap<String, TagConfig>,
        /// How old an event may be. Default: "60s" in strict mode, and otherwise any age.
        pub max_age: Option<ConfigDuration>,
        /// Demand a `payload` tag on every request with a body.
        pub require_payload: bool,
        /// If given, only these public keys pass. Hex or npub.
        pub allow: Option<OneOrMany<String>>,
        pub deny: OneOrMany<String>,
        /// Each signed event admits one request.
        pub single_use: Option<ShortOrTable<bool, SingleUseConfig>>,
        /// Default: true.
        pub forward_credentials: Option<bool>,
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Nip98Mode {
    #[default]
    Strict,
    /// Binds only the signer and the origin.
    Reusable,
}

/// The values that a tag may have, or where in the request its value is.
pub type TagConfig = ShortOrTable<OneOrMany<String>, TagTable>;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct TagTable {
    /// Where the request has the value.
    pub from: OneOrMany<Source>,
    /// A regular expression for all that `from` reads. Its first group is the value.
    pub pattern: Option<String>,
    /// The value is the SHA-256 of the body, in hex.
    pub body_sha256: bool,
    /// An event with no such tag passes.
    pub optional: bool,
}
