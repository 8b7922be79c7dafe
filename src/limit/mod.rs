//! Named limits: token buckets, sliding windows and concurrency, in memory or in a shared store.

mod memory;
mod meter;
mod shared;
mod slots;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use prometheus::IntCounter;

use memory::Table;
use meter::micros;
pub use meter::{Meter, Verdict};
use shared::Shared;
pub use slots::Slot;
use slots::Slots;

use crate::config::limit::{self, Algorithm, Fallback, Tier};
use crate::config::{ConfigError, KeyPath, Loader, Source, join, unknown};
use crate::observe::METRICS;
use crate::outbound::{Store, Stores, find_store};

pub struct Limit {
    pub name: Arc<str>,
    pub config: limit::Limit,
    pub base: Allowance,
    pub tiers: BTreeMap<String, Allowance>,
    pub refused: IntCounter,
}

/// What one tier of a limit allows each key.
pub struct Allowance {
    pub kind: Kind,
    /// Its member of the `RateLimit-Policy` header.
    pub policy: String,
}

pub enum Kind {
    Rate {
        meter: Meter,
        table: Arc<Table>,
        shared: Option<Arc<Shared>>,
    },
    Concurrent {
        most: u32,
        slots: Arc<Slots>,
    },
}

pub enum Outcome {
    Counted(Verdict, Option<Slot>),
    /// The store could not answer, and `on_store_error` is not "local".
    Uncounted(String),
}

impl Limit {
    pub fn compile<T>(
        loader: &mut Loader,
        at: &KeyPath,
        name: &str,
        config: &limit::Limit,
        stores: &Stores,
        authenticators: &BTreeMap<String, T>,
    ) -> Result<Arc<Self>, ConfigError> {
        loader.ensure(
            !config.by.is_empty(),
            &at.key("by"),
            "`by` needs a source, such as \"ip\" or \"principal\"",
        )?;
        loader.ensure(
            config.tier.is_some() != config.tiers.is_empty(),
            at,
            "`tier` and `tiers` go together",
        )?;
        loader.ensure(
            config.tier.as_ref().is_none_or(Source::is_identity),
            &at.key("tier"),
            "a client could choose its own tier; read it from the credential",
        )?;
        loader.ensure(
            config
                .ipv6_prefix
                .is_none_or(|bits| (1..=128).contains(&bits)),
            &at.key("ipv6_prefix"),
            "a prefix is from 1 to 128 bits",
        )?;
        for entry in config.exempt_principals.iter() {
            let auth = entry.split(':').next().unwrap_or_default();
            if !authenticators.contains_key(auth) || !entry.contains(':') {
                let fault = loader.error(
                    &at.key("exempt_principals"),
                    unknown(
                        "authenticator",
                        auth,
                        authenticators.keys().map(String::as_str),
                    ),
                );
                return Err(fault.help("write each as \"AUTH:PRINCIPAL\""));
            }
        }
        let store = find_store(loader, at, config.store.as_deref(), stores)?
            .filter(|_| !loader.is_offline());
        let base = Tier {
            rate: config.rate,
            burst: config.burst,
            concurrent: config.concurrent,
        };
        let mut allowance = |at: &KeyPath, tier_name, tier| {
            Allowance::compile(loader, at, (name, tier_name), config, tier, store.as_ref())
        };
        let tiers = config.tiers.iter().map(|(tier_name, tier)| {
            Ok((
                tier_name.clone(),
                allowance(
                    &at.key("tiers").key(tier_name),
                    Some(tier_name.as_str()),
                    *tier,
                )?,
            ))
        });
        Ok(Arc::new(Self {
            tiers: tiers.collect::<Result<_, ConfigError>>()?,
            base: allowance(at, None, base)?,
            name: name.into(),
            config: config.clone(),
            refused: METRICS
                .rate_limited
                .with_label_values(&[name, if config.shadow { "shadow" } else { "enforced" }]),
        }))
    }

    pub fn needs_identity(&self) -> bool {
        self.counts_by_identity()
            || self.config.tier.is_some()
            || !self.config.exempt_principals.is_empty()
    }

    pub fn counts_by_identity(&self) -> bool {
        self.config.by.iter().any(Source::is_identity)
    }

    /// Sorts limits narrowest first: one caller's own budget comes before one that callers share.
    pub fn breadth(&self) -> (bool, bool, u64) {
        let by = &self.config.by;
        let one_caller = by
            .iter()
            .any(|source| matches!(source, Source::Principal | Source::Ip));
        let many_callers = by
            .iter()
            .all(|source| matches!(source, Source::Tenant | Source::Route));
        (
            !one_caller,
            many_callers,
            self.config
                .rate
                .map_or(0, |rate| (rate.per_second() * 1e6) as u64),
        )
    }

    pub fn allowances(&self) -> impl Iterator<Item = &Allowance> {
        [&self.base].into_iter().chain(self.tiers.values())
    }

    pub async fn spend(
        &self,
        allowance: &Allowance,
        key: &[u8],
        now: Duration,
        cost: u32,
    ) -> Outcome {
        let (hash, now) = (hash(key), micros(now));
        match &allowance.kind {
            Kind::Rate { table, shared, .. } => {
                if let Some(shared) = shared {
                    match Box::pin(shared.spend(key, hash, now, cost)).await {
                        Ok(verdict) => return Outcome::Counted(verdict, None),
                        Err(_) if self.config.on_store_error == Fallback::Local => {}
                        Err(cause) => return Outcome::Uncounted(cause),
                    }
                }
                Outcome::Counted(table.spend(hash, now, cost), None)
            }
            Kind::Concurrent { most, slots } => {
                let (slot, remaining) = slots
                    .take(hash, *most)
                    .map_or((None, 0), |(slot, free)| (Some(slot), free));
                // Nobody knows when a slot will be free, so a second is a hint.
                let wait = Duration::from_secs(slot.is_none().into());
                Outcome::Counted(
                    Verdict {
                        allowed: slot.is_some(),
                        remaining,
                        reset: wait,
                        wait,
                    },
                    slot,
                )
            }
        }
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        self.allowances()
            .filter_map(|allowance| match &allowance.kind {
                Kind::Rate { table, .. } => Some(&**table),
                Kind::Concurrent { .. } => None,
            })
    }

    pub fn sweep(&self, now: Duration) {
        self.tables().for_each(|table| table.sweep(micros(now)));
    }

    pub fn keys(&self) -> usize {
        self.tables().map(Table::len).sum()
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} by {}", self.base, join(self.config.by.iter(), "+"))
    }
}

impl Allowance {
    fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        (name, tier_name): (&str, Option<&str>),
        config: &limit::Limit,
        tier: Tier,
        store: Option<&Arc<Store>>,
    ) -> Result<Self, ConfigError> {
        let identity = (name, tier_name, &config.by, config.ipv6_prefix);
        match tier {
            Tier {
                rate: Some(rate),
                concurrent: None,
                burst,
            } if config.concurrent.is_none() => {
                loader.ensure(
                    burst.is_none() || config.algorithm == Algorithm::TokenBucket,
                    &at.key("burst"),
                    "a sliding window has no `burst`",
                )?;
                let meter = Meter {
                    algorithm: config.algorithm,
                    rate,
                    capacity: burst.map_or(rate.count, Into::into),
                };
                let max_keys = config.max_keys.map_or(1_000_000, Into::into);
                let scope = tier_name.map_or(name.into(), |tier| {
                    format!(
                        "{name}/{}",
                        percent_encoding::utf8_percent_encode(
                            tier,
                            percent_encoding::NON_ALPHANUMERIC
                        )
                    )
                });
                let shared = store.map(|store| {
                    loader.keep((identity, meter, Arc::as_ptr(store)), || {
                        Shared::new(store.clone(), &scope, meter)
                    })
                });
                // The header's window is whole seconds, so any other period is restated.
                let window = crate::base::clock::whole_seconds(rate.period);
                let quota =
                    u128::from(rate.count) * u128::from(window) * 1000 / rate.period.as_millis();
                let table =
                    loader.keep((identity, meter, max_keys), || Table::new(meter, max_keys));
                Ok(Self {
                    kind: Kind::Rate {
                        meter,
                        table,
                        shared,
                    },
                    policy: format!("\"{name}\";q={quota};w={window}"),
                })
            }
            Tier {
                rate: None,
                concurrent: Some(most),
                burst: None,
            } if config.rate.is_none() => {
                loader.ensure(
                    config.store.is_none(),
                    at,
                    "a concurrency limit is counted in each gateway's memory, so it has no `store`",
                )?;
                let kind = Kind::Concurrent {
                    most: most.get(),
                    slots: loader.keep(identity, Slots::default),
                };
                Ok(Self {
                    kind,
                    policy: format!("\"{name}\";q={most};qu=\"concurrent-requests\""),
                })
            }
            _ => Err(loader.error(
                at,
                "a limit and its tiers have either `rate`, such as \"100/min\", or `concurrent`",
            )),
        }
    }

    /// The most that one key can have at once.
    pub fn capacity(&self) -> u32 {
        match &self.kind {
            Kind::Rate { meter, .. } => meter.capacity,
            Kind::Concurrent { most, .. } => *most,
        }
    }

    /// What a request would get, where that is known without spending or asking a store.
    pub fn peek(&self, key: &[u8], now: Duration, cost: u32) -> Option<Verdict> {
        match &self.kind {
            Kind::Rate {
                shared: Some(shared),
                ..
            } => shared.known_refusal(hash(key), micros(now), cost),
            Kind::Rate { table, .. } => Some(table.peek(hash(key), micros(now), cost)),
            Kind::Concurrent { .. } => None,
        }
    }
}

impl fmt::Display for Allowance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Rate { meter, .. } if meter.algorithm == Algorithm::SlidingWindow => {
                write!(f, "{} sliding", meter.rate)
            }
            Kind::Rate { meter, .. } if meter.capacity == meter.rate.count => meter.rate.fmt(f),
            Kind::Rate { meter, .. } => write!(f, "{} burst {}", meter.rate, meter.capacity),
            Kind::Concurrent { most, .. } => write!(f, "{most} at once"),
        }
    }
}

/// SipHash under a random key, so that nobody can aim at another caller's entry.
fn hash(key: &[u8]) -> u64 {
    static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    HASHER.hash_one(key)
}
