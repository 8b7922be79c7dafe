//! The shape of `[limit.NAME]` and `[store.NAME]`.

use std::collections::BTreeMap;
use std::num::{NonZeroU32, NonZeroUsize};
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::charge::ChargeSource;
use super::quota::{Quota, TimeZone};
use super::server::KeyPair;
use super::{ConfigDuration, IpNetwork, OneOrMany, Rate, Secret, Source};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Limit {
    /// What callers are counted by. A request that lacks the value is counted by its IP.
    pub by: OneOrMany<Source>,
    pub rate: Option<Rate>,
    /// The bucket's size. Default: the count in `rate`.
    pub burst: Option<NonZeroU32>,
    /// Requests in flight at once, in place of `rate`.
    pub concurrent: Option<NonZeroU32>,
    /// Requests in each day, week or month of the calendar, in place of `rate`. Needs `store` or
    /// `server.state_dir`.
    pub quota: Option<Quota>,
    /// Where a quota's days begin. Default: "UTC".
    pub time_zone: Option<TimeZone>,
    /// Count only the requests that end with one of these statuses. Default: all.
    pub count_statuses: Option<OneOrMany<u16>>,
    /// Where a response states its cost. Several add up. Default: the route's `cost` is charged.
    pub charge: Option<OneOrMany<ChargeSource>>,
    #[serde(default)]
    pub algorithm: Algorithm,
    /// Share the limit through this store. Default: this process's memory.
    pub store: Option<String>,
    #[serde(default)]
    pub on_store_error: Fallback,
    /// The part of the credential that picks one of `tiers`.
    pub tier: Option<Source>,
    #[serde(default)]
    pub tiers: BTreeMap<String, Tier>,
    #[serde(default)]
    pub exempt_ips: OneOrMany<IpNetwork>,
    /// Each as "AUTH:PRINCIPAL", since one name under two authenticators is two principals.
    #[serde(default)]
    pub exempt_principals: OneOrMany<String>,
    /// How many leading bits of an IPv6 address make one client. Default: 64.
    pub ipv6_prefix: Option<u8>,
    /// Keys held in memory. Default: 1,000,000.
    pub max_keys: Option<NonZeroUsize>,
    /// Log and count what would be refused, and let it through.
    #[serde(default)]
    pub shadow: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tier {
    pub rate: Option<Rate>,
    pub burst: Option<NonZeroU32>,
    pub concurrent: Option<NonZeroU32>,
    pub quota: Option<Quota>,
}

impl Limit {
    /// What a caller who is in no tier is allowed.
    pub fn base(&self) -> Tier {
        Tier {
            rate: self.rate,
            burst: self.burst,
            concurrent: self.concurrent,
            quota: self.quota,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    #[default]
    TokenBucket,
    SlidingWindow,
}

/// What a limit does while its store cannot answer, from strictest to loosest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Fallback {
    Deny,
    #[default]
    Local,
    Allow,
}

/// Redis or Valkey.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Store {
    /// "redis://" or, for TLS, "rediss://". With `cluster` the nodes; with `sentinel` the sentinels.
    pub url: OneOrMany<Secret>,
    #[serde(default)]
    pub cluster: bool,
    /// The name of the master that the sentinels watch.
    pub sentinel: Option<String>,
    /// For the data servers; a URL may carry its own.
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
    /// For a server that demands one.
    pub client_certificate: Option<KeyPair>,
    /// Starts every key that the gateway writes. Default: "portcullis".
    pub prefix: Option<String>,
    /// For each command. Default: "250ms".
    pub timeout: Option<ConfigDuration>,
    /// Whether one command may decide on several callers' limits, where the store is shown to be
    /// one server. Default: true.
    pub batch: Option<bool>,
}
