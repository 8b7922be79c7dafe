//! The keys of `type = "nip98"`.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::auth::single_use::SingleUseConfig;
use crate::config::auth::authenticator_table;
use crate::config::{ConfigDuration, OneOrMany, Secret, ShortOrTable};

authenticator_table! {
    /// Signed Nostr events.
    pub struct Nip98Config {
        /// The public origins that clients sign.
        pub origins: OneOrMany<Secret>,
        pub mode: Nip98Mode,
        /// How old an event may be. Default: "60s" in strict mode, any age in reusable mode.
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
