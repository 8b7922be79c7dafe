//! The shape of `[[route]]`, and the policy keys that it shares with `[policy.NAME]` and
//! `[defaults]`.

use std::collections::BTreeMap;
use std::fmt;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::{
    ConfigDuration, ConfigHeaderName, ConfigMethod, Disabled, IpNetwork, OneOrMany, Secret,
    ShortOrTable, Size, Source,
};

/// Lists the policy keys once. Serde's `flatten` would do the same, but it cannot refuse unknown
/// keys or keep their lines.
macro_rules! policy_keys {
    ($($(#[$doc:meta])* $key:ident: $type:ty,)*) => {
        #[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct PolicyConfig {
            $($(#[$doc])* pub $key: Option<$type>,)*
        }

        #[derive(Debug, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct Route {
            /// Methods, if any, and a path: "GET,POST /tenants/{tenant}/{*rest}". Or a list of
            /// such.
            #[serde(rename = "match")]
            pub patterns: OneOrMany<String>,
            /// "api.example.com" or "*.example.com". Default: any.
            #[serde(default)]
            pub host: OneOrMany<String>,
            /// For logs, metrics and tests. Default: the match and the host.
            pub name: Option<String>,
            pub policy: Option<String>,
            $($(#[$doc])* $key: Option<$type>,)*
        }

        impl Route {
            pub fn take_keys(&mut self) -> PolicyConfig {
                PolicyConfig { $($key: self.$key.take(),)* }
            }
        }

        impl PolicyConfig {
            /// These keys, and `base`'s where these are silent. Each error code is a key of its
            /// own.
            pub fn over(&self, base: &Self) -> Self {
                let mut codes = base.error_codes.clone().unwrap_or_default();
                codes.extend(self.error_codes.clone().unwrap_or_default());

                let mut merged = Self {
                    $($key: self.$key.as_ref().or(base.$key.as_ref()).cloned(),)*
                };
                merged.error_codes = Some(codes);
                merged.drop_rivals_of(self);
                merged
            }

            /// The names of the keys that are set here, and that `other` does not set alike.
            pub fn beyond(&self, other: &Self) -> Vec<&'static str> {
                let mut names = Vec::new();
                $(if self.$key.is_some() && self.$key != other.$key {
                    names.push(stringify!($key));
                })*
                names
            }

            /// Drops one of the keys that are [`Self::written`].
            pub fn unset(&mut self, key: &str) {
                $(if key == stringify!($key) {
                    self.$key = None;
                })*
            }

            /// The names of the keys that are set.
            pub fn written(&self) -> Vec<&'static str> {
                let mut names = Vec::new();
                $(if self.$key.is_some() {
                    names.push(stringify!($key));
                })*
                names
            }
        }
    };
}

policy_keys! {
    /// An upstream's name, a choice by a source, or a split by weight.
    upstream: ShortOrTable<String, UpstreamTable>,
    /// A fixed answer in place of an upstream, after every check.
    respond: Respond,
    /// An authenticator, a list of alternatives, `{ all = [...] }`, or "none".
    auth: AuthRule,
    limits: OneOrMany<String>,
    /// How much of each rate limit one request spends, or a table of that by limit. Default: 1.
    cost: RouteCost,
    limit_headers: LimitHeaders,
    /// The caller needs any one of these.
    roles: OneOrMany<String>,
    /// The caller needs all of these.
    scopes: OneOrMany<String>,
    /// The caller's tenant must be one of these.
    tenants: OneOrMany<String>,
    /// The tenant that the request names must be the caller's.
    tenant_match: ShortOrTable<Disabled, TenantMatch>,
    /// Forward the tenant that an anonymous caller merely names here.
    unverified_tenant: OneOrMany<Source>,
    /// If given, only these addresses pass.
    allow_ips: OneOrMany<IpNetwork>,
    deny_ips: OneOrMany<IpNetwork>,
    cors: ShortOrTable<Disabled, Cors>,
    csrf: ShortOrTable<CsrfMode, Csrf>,
    validate: ShortOrTable<Disabled, Validate>,
    /// Default: no limit on a body that streams, 1MiB on one that a check reads.
    max_body: Size,
    /// Log and count what auth, authorisation and validation would refuse, and let it through.
    shadow: bool,
    https_redirect: ShortOrTable<bool, Redirect>,
    /// `true` for "max-age=31536000; includeSubDomains", or the header's value.
    hsts: Hsts,
    security_headers: bool,
    errors: Errors,
    /// Codes, messages and statuses by failure.
    error_codes: ErrorCodes,
    /// Further headers for the backend, each from the first source that has a value.
    forward_headers: BTreeMap<ConfigHeaderName, OneOrMany<Source>>,
    /// Overrides the authenticators' own setting.
    forward_credentials: bool,
    /// Send the verified client certificate as RFC 9440 `Client-Cert`.
    forward_client_cert: bool,
    /// Send a short-lived signed JWT of the caller, as `X-Identity-Token`. Needs [identity_token].
    identity_token: bool,
    request_headers: HeaderEdits,
    response_headers: HeaderEdits,
    /// Removed from the start of the path before forwarding.
    strip_prefix: String,
    /// The path to forward, made of the match's parameters: "/v2/users/{id}/{*rest}".
    rewrite: String,
    /// Map `Location`, `Content-Location`, a cookie's `Path`, and WebDAV's `Destination` and `If`
    /// between the public path and the backend's.
    map_redirects: bool,
    /// Forward `%0A` and the like in a parameter, still encoded. Never `%00`.
    encoded_controls: bool,
    /// Take `%2F` as part of a segment, and forward it still encoded.
    encoded_slashes: bool,
    /// Overrides the upstream's.
    timeout: ConfigDuration,
    /// Leave a WebSocket open after the credential that opened it expires.
    websocket_outlives_token: bool,
    /// The protocols that a connection may switch to. Default: "websocket".
    upgrades: OneOrMany<super::UpgradeProtocol>,
    /// A client that closes its sending side still gets its answer.
    half_close: bool,
    /// Record successful requests that change state. Default: true.
    audit: bool,
}

/// One cost for all of a route's limits, or one for each limit that is named.
pub type RouteCost = ShortOrTable<NonZeroU32, BTreeMap<String, NonZeroU32>>;

impl PolicyConfig {
    /// How much of this limit one request spends.
    pub fn cost_of(&self, limit: &str) -> u32 {
        match &self.cost {
            None => 1,
            Some(ShortOrTable::Short(cost)) => cost.get(),
            Some(ShortOrTable::Table(costs)) => costs.get(limit).map_or(1, |cost| cost.get()),
        }
    }

    /// What a request counts for in usage, where no response states it: its highest cost.
    pub fn highest_cost(&self) -> u32 {
        match &self.cost {
            None => 1,
            Some(ShortOrTable::Short(cost)) => cost.get(),
            Some(ShortOrTable::Table(_)) => {
                let limits = self.limits.as_deref().unwrap_or_default().iter();
                limits.map(|name| self.cost_of(name)).max().unwrap_or(1)
            }
        }
    }

    /// Where two keys do one job, the one in the `nearest` table overrides both.
    fn drop_rivals_of(&mut self, nearest: &Self) {
        if nearest.strip_prefix.is_some() || nearest.rewrite.is_some() {
            self.strip_prefix = nearest.strip_prefix.clone();
            self.rewrite = nearest.rewrite.clone();
        }
        if nearest.upstream.is_some() || nearest.respond.is_some() {
            self.upstream = nearest.upstream.clone();
            self.respond = nearest.respond.clone();
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(from = "WrittenAuthRule")]
pub enum AuthRule {
    Anonymous,
    Named(String),
    Any(Vec<AuthRule>),
    All(Vec<AuthRule>),
}

type WrittenAuthRule = ShortOrTable<NameOrList, AllOf>;

#[derive(Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "expected an authenticator's name, a list of them, or { all = [...] }"
)]
enum NameOrList {
    Name(String),
    List(Vec<AuthRule>),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct AllOf {
    all: OneOrMany<AuthRule>,
}

impl From<WrittenAuthRule> for AuthRule {
    fn from(written: WrittenAuthRule) -> Self {
        match written {
            ShortOrTable::Short(NameOrList::Name(name)) if name == "none" => Self::Anonymous,
            ShortOrTable::Short(NameOrList::Name(name)) => Self::Named(name),
            ShortOrTable::Short(NameOrList::List(list)) => Self::Any(list),
            ShortOrTable::Table(table) => Self::All(table.all.0),
        }
    }
}

impl fmt::Display for AuthRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nested = |rule: &Self| match rule {
            Self::Any(rules) | Self::All(rules) if rules.len() > 1 => format!("({rule})"),
            _ => rule.to_string(),
        };
        match self {
            Self::Anonymous => f.write_str("none"),
            Self::Named(name) => f.write_str(name),
            Self::Any(rules) => f.write_str(&super::join(rules.iter().map(nested), " or ")),
            Self::All(rules) => f.write_str(&super::join(rules.iter().map(nested), " and ")),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UpstreamTable {
    /// The source whose value picks one of `choices`.
    pub by: Option<Source>,
    /// An upstream for each value of `by`.
    pub choices: Option<BTreeMap<String, String>>,
    /// Short for `by = "tenant"` with these `choices`.
    pub by_tenant: Option<BTreeMap<String, String>>,
    /// For any other value, or none. Without it such requests are refused.
    pub default: Option<String>,
    /// A weight for each upstream.
    pub split: Option<BTreeMap<String, u32>>,
    /// Requests with one value of this source stay on one upstream of the split.
    pub sticky: Option<Source>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Respond {
    /// Default: 200.
    pub status: Option<u16>,
    /// Text, a table that is sent as JSON, or `{ file = "path" }`.
    #[schemars(with = "Option<Value>")]
    pub body: Option<toml::Value>,
    pub headers: BTreeMap<ConfigHeaderName, Secret>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct LimitHeaders {
    pub style: LimitStyle,
    /// The unit of `X-RateLimit-Reset`, and of `retryAfter` in the `success` format.
    pub reset: ResetUnit,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum LimitStyle {
    #[default]
    Ratelimit,
    XRatelimit,
    Both,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ResetUnit {
    #[default]
    Seconds,
    Unix,
    UnixMs,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TenantMatch {
    /// Every one of these that has a value must name the caller's tenant.
    pub value: OneOrMany<Source>,
    #[serde(default)]
    pub except_roles: OneOrMany<String>,
    /// Pass a request that names no tenant.
    #[serde(default)]
    pub optional: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cors {
    /// Exact origins, "https://*.example.com", or "*".
    pub origins: OneOrMany<Secret>,
    #[serde(default)]
    pub credentials: bool,
    /// Default: whichever a preflight asks for.
    pub methods: Option<OneOrMany<ConfigMethod>>,
    /// Default: whichever a preflight asks for.
    pub headers: Option<OneOrMany<ConfigHeaderName>>,
    /// Beside the gateway's own, which are always exposed.
    #[serde(default)]
    pub expose: OneOrMany<ConfigHeaderName>,
    /// Default: "10min".
    pub max_age: Option<ConfigDuration>,
    /// Answer 403 to any request whose Origin is not listed.
    #[serde(default)]
    pub refuse_unlisted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CsrfMode {
    Off,
    Browser,
    Origin,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Csrf {
    pub mode: CsrfMode,
    /// Origins that always pass.
    #[serde(default)]
    pub origins: OneOrMany<Secret>,
    /// Spare `application/json`, which a foreign page cannot send without a preflight.
    #[serde(default)]
    pub except_json: bool,
}

/// A JSON Schema: the path of its file, or the schema itself.
pub type SchemaSource = ShortOrTable<PathBuf, serde_json::Map<String, Value>>;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Validate {
    /// An OpenAPI 3.0 or 3.1 document. Each request is checked against its operation there.
    pub openapi: Option<PathBuf>,
    pub body: Option<SchemaSource>,
    pub query: Option<SchemaSource>,
    pub path: Option<SchemaSource>,
    pub headers: Option<SchemaSource>,
    /// The kinds of body accepted. Default: both.
    pub types: Option<OneOrMany<BodyType>>,
    /// Pass a request that has no body, whatever its method.
    pub optional_body: bool,
    /// Refuse fields of the body and the query that their schemas do not name.
    pub refuse_unknown: bool,
    /// 422, the default, or 400.
    pub status: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum BodyType {
    Json,
    Form,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Redirect {
    pub port: NonZeroU16,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected true, false or the header's value")]
pub enum Hsts {
    On(bool),
    Value(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Errors {
    pub format: Format,
    pub upstream: UpstreamErrors,
    /// Tell clients why they were refused. Otherwise all 401s read alike.
    pub reasons: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Standard,
    Problem,
    Flat,
    Status,
    Success,
    Stack,
    Html,
}

#[cfg(any(test, feature = "fuzz"))]
impl Format {
    pub const JSON: [Self; 6] = [
        Self::Standard,
        Self::Problem,
        Self::Flat,
        Self::Status,
        Self::Success,
        Self::Stack,
    ];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum UpstreamErrors {
    #[default]
    Rewrite,
    // As `Rewrite`, but for an error whose shape a protocol fixes, or a page for a browser.
    Auto,
    Pass,
}

/// By reason ("expired"), by standard code ("unauthorized"), or by both authenticator and reason
/// ("users.expired").
pub type ErrorCodes = BTreeMap<String, ShortOrTable<String, ErrorOverride>>;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ErrorOverride {
    pub code: Option<String>,
    pub message: Option<String>,
    pub status: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct HeaderEdits {
    pub set: BTreeMap<ConfigHeaderName, Secret>,
    pub remove: OneOrMany<ConfigHeaderName>,
}
