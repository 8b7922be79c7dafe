//! The shape of `[upstream.NAME]`.

use std::num::{NonZeroU16, NonZeroU32, NonZeroUsize};
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::server::KeyPair;
use super::{ConfigDuration, OneOrMany, Secret, ShortOrTable, Source};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Upstream {
    /// "http://host:port", "https://host/base" or "unix:/path/to.sock".
    pub servers: OneOrMany<ShortOrTable<String, Server>>,
    /// Until the response's head.
    pub timeout: ConfigDuration,
    pub connect_timeout: ConfigDuration,
    /// How long a pooled connection may sit unused.
    pub idle_timeout: ConfigDuration,
    /// Further attempts: for any method when nothing was sent, otherwise for idempotent ones only.
    pub retries: u8,
    /// Which requests are sent again after `timeout`.
    pub retry_timeouts: RetryTimeouts,
    pub balance: Balance,
    /// Consistent hashing on this source, in place of round robin.
    pub hash: Option<Source>,
    /// Speak HTTP/2: by ALPN over TLS, by prior knowledge otherwise. gRPC needs it.
    pub http2: bool,
    /// The Host to send. Default: the client's.
    pub host: Option<String>,
    /// CAs to trust in place of the system's.
    pub ca: Option<PathBuf>,
    pub client_certificate: Option<KeyPair>,
    /// The name to ask for and verify in TLS. Default: the server's host.
    pub server_name: Option<String>,
    pub health: Option<Health>,
    /// Failures in a row after which a server is rested; 0 for never.
    pub eject_after: u32,
    pub eject_for: ConfigDuration,
    /// How often servers' names are looked up again.
    pub resolve_every: ConfigDuration,
    /// Requests in flight. The rest wait in `queue`, or get 503 without one.
    pub max_requests: Option<NonZeroUsize>,
    pub queue: Option<Queue>,
}

impl Upstream {
    pub fn queue_by(&self) -> Option<&Source> {
        self.queue.as_ref()?.by.as_ref()
    }

    /// `balance` and `retry_timeouts` where they are not the default, each with its meaning in
    /// words, for `check` and `explain`.
    pub fn describe_choices(&self) -> Vec<(&'static str, &'static str)> {
        let mut choices = Vec::new();
        if self.balance == Balance::LeastRequests {
            choices.push((
                "balance",
                "the server with the fewest requests in flight is next",
            ));
        }

        let repeated = match self.retry_timeouts {
            RetryTimeouts::Never => return choices,
            RetryTimeouts::Safe => "a safe request that times out is sent again",
            RetryTimeouts::Idempotent => "an idempotent request that times out is sent again",
        };
        choices.push(("retry_timeouts", repeated));
        choices
    }

    /// `max_requests` and `queue` in words, for `check` and `explain`.
    pub fn describe_capacity(&self) -> Option<String> {
        let most = self.max_requests?;
        let Some(Queue { size, timeout, by }) = &self.queue else {
            return Some(format!("{most} in flight; the rest get 503"));
        };

        let by = by.as_ref().map_or("caller".into(), Source::to_string);
        Some(format!(
            "{most} in flight; {size} more wait up to {timeout}, in turns by {by}"
        ))
    }
}

impl Default for Upstream {
    fn default() -> Self {
        Self {
            servers: OneOrMany::default(),
            timeout: ConfigDuration::seconds(30),
            connect_timeout: ConfigDuration::seconds(5),
            idle_timeout: ConfigDuration::seconds(60),
            retries: 2,
            retry_timeouts: RetryTimeouts::Never,
            balance: Balance::RoundRobin,
            hash: None,
            http2: false,
            host: None,
            ca: None,
            client_certificate: None,
            server_name: None,
            health: None,
            eject_after: 3,
            eject_for: ConfigDuration::seconds(10),
            resolve_every: ConfigDuration::seconds(10),
            max_requests: None,
            queue: None,
        }
    }
}

/// How a server is chosen where there is no `hash`. Both ways heed the weights.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Balance {
    RoundRobin,
    LeastRequests,
}

/// The methods whose requests are sent again when no response comes in time.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RetryTimeouts {
    Never,
    Safe,
    Idempotent,
}

/// Where requests wait for one of an upstream's `max_requests`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Queue {
    /// Requests that may wait, over all keys.
    pub size: NonZeroUsize,
    /// The longest wait; then 503.
    pub timeout: ConfigDuration,
    /// Each value's requests take turns with the others'. Default: the tenant, or else the
    /// principal.
    pub by: Option<Source>,
}

impl Default for Queue {
    fn default() -> Self {
        Self {
            size: const { NonZeroUsize::new(1000).unwrap() },
            timeout: ConfigDuration::seconds(5),
            by: None,
        }
    }
}

/// A server's URL by exactly one of `url`, `env` and `file`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Server {
    pub url: Option<Secret>,
    pub env: Option<String>,
    pub file: Option<PathBuf>,
    pub weight: Option<NonZeroU16>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Health {
    /// Must answer a GET with 2xx or 3xx. Without it, connecting is the check.
    pub path: Option<String>,
    pub interval: ConfigDuration,
    pub timeout: ConfigDuration,
    /// Failed checks in a row that take a server out.
    pub fall: NonZeroU32,
    /// Passed checks in a row that bring it back.
    pub rise: NonZeroU32,
}

impl Default for Health {
    fn default() -> Self {
        let once = NonZeroU32::MIN;
        Self {
            path: None,
            interval: ConfigDuration::seconds(5),
            timeout: ConfigDuration::seconds(2),
            fall: once.saturating_add(1),
            rise: once,
        }
    }
}
