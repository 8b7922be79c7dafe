//! The keys of `type = "api_key"`.

use std::path::PathBuf;

use super::postgres::PostgresConfig;
use crate::config::auth::{EmptyScopes, authenticator_table};
use crate::config::{OneOrMany, Source};

authenticator_table! {
    /// API keys.
    pub struct ApiKeyConfig {
        /// Where the key is; the first source that has one is used. Default: "header:X-API-Key".
        pub token: OneOrMany<Source>,
        pub file: Option<PathBuf>,
        pub postgres: Option<PostgresConfig>,
        pub empty_scopes: EmptyScopes,
        /// Default: false.
        pub forward_credentials: Option<bool>,
    }
}
