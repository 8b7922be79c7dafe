//! The keys of `type = "mtls"`.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::auth::authenticator_table;
use crate::config::{ConfigHeaderName, OneOrMany, Source};

authenticator_table! {
    /// Client certificates.
    pub struct MtlsConfig {
        /// Files of CA certificates, or of clients' own certificates.
        pub ca: OneOrMany<PathBuf>,
        /// Intermediates that clients may leave out of their chains.
        pub intermediates: OneOrMany<PathBuf>,
        pub crl: OneOrMany<PathBuf>,
        /// Where a proxy in `server.trusted_proxies` puts its client's certificate.
        pub forwarded: Option<ForwardedConfig>,
        /// Default: "cert:cn".
        pub principal: Option<Source>,
        pub roles: OneOrMany<Source>,
    }
}

/// The header in which a proxy that ends TLS forwards a certificate.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ForwardedConfig {
    pub header: ConfigHeaderName,
    pub format: ForwardedFormat,
}

/// How the proxy writes the certificate.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ForwardedFormat {
    /// Base64 between colons, with intermediates in `Client-Cert-Chain`.
    Rfc9440,
    /// Percent-encoded PEM, from nginx or AWS's load balancer.
    Pem,
    /// Base64 of DER, from HAProxy, Caddy or Traefik.
    Base64,
    /// Envoy's `X-Forwarded-Client-Cert`.
    Xfcc,
}
