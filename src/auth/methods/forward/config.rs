//! The keys of `type = "forward"`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use crate::auth::claims::Required;
use crate::auth::remote::ServiceKeys;
use crate::config::auth::authenticator_table;
use crate::config::{
    ClaimPath, ConfigDuration, ConfigHeaderName, OneOrMany, Secret, ShortOrTable, Source,
};

authenticator_table! {
    /// A service that judges each request. A 2xx admits, and its headers are the claims.
    pub struct ForwardConfig {
        pub url: Option<Secret>,
        /// Headers for the service, in place of the client's of the same names.
        pub headers: BTreeMap<ConfigHeaderName, Secret>,
        /// CAs to trust in place of the system's.
        pub ca: Option<PathBuf>,
        /// Default: "2s".
        pub timeout: Option<ConfigDuration>,
        /// Headers of the answer that the backend gets too.
        pub copy_headers: OneOrMany<ConfigHeaderName>,
        /// How long a 2xx is believed. Default: the service is asked each time.
        pub cache: ConfigDuration,
        /// What requests must have in common to share a cached answer.
        pub cache_key: OneOrMany<Source>,
        /// Where the service finds a credential. Default: `Authorization`, `Proxy-Authorization`
        /// or any cookie.
        pub token: OneOrMany<Source>,
        /// Claims that must hold these values. A list means any one of them.
        pub require: Required,
        /// Claims that must be there, and not empty.
        pub require_present: OneOrMany<ClaimPath>,
        /// Default: a usual header such as `Remote-User`, or else the authenticator's name.
        pub principal: Option<Source>,
        pub roles: OneOrMany<Source>,
        /// Splits a header of roles. Default: ",".
        pub roles_separator: Option<String>,
        pub scopes: OneOrMany<Source>,
        /// Whether the backend gets what `token` names. Default: true.
        pub forward_credentials: Option<bool>,
    }
}

impl ForwardConfig {
    pub(super) fn service(&self) -> ServiceKeys<'_> {
        ServiceKeys {
            url: &self.url,
            headers: &self.headers,
            ca: &self.ca,
            timeout: &self.timeout,
        }
    }

    pub(super) fn caches(&self) -> bool {
        self.cache.0 > Duration::ZERO
    }

    /// Every claim that the table names, with its key.
    pub(super) fn named_claims(&self) -> Vec<(&'static str, &ClaimPath)> {
        let tenant = self.tenant.as_ref().map(|tenant| match tenant {
            ShortOrTable::Short(source) => source,
            ShortOrTable::Table(rule) => &rule.from,
        });
        let keys = [
            ("principal", self.principal.as_slice()),
            ("tenant", tenant.map_or(&[][..], std::slice::from_ref)),
            ("roles", &self.roles),
            ("scopes", &self.scopes),
        ];

        let mut claims = Vec::new();
        for (key, sources) in keys {
            for source in sources {
                if let Source::Claim(claim) = source {
                    claims.push((key, claim));
                }
            }
        }
        claims.extend(self.require.keys().map(|claim| ("require", claim)));
        claims.extend(
            self.require_present
                .iter()
                .map(|claim| ("require_present", claim)),
        );
        claims
    }
}
