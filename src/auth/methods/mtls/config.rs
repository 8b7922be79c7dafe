//! The keys of `type = "mtls"`.

use std::path::PathBuf;

use crate::config::auth::authenticator_table;
use crate::config::{OneOrMany, Source};

authenticator_table! {
    /// Client certificates.
    pub struct MtlsConfig {
        /// Files of CA certificates.
        pub ca: OneOrMany<PathBuf>,
        /// Intermediates that clients may leave out of their chains.
        pub intermediates: OneOrMany<PathBuf>,
        pub crl: OneOrMany<PathBuf>,
        /// Default: "cert:cn".
        pub principal: Option<Source>,
        pub roles: OneOrMany<Source>,
    }
}
