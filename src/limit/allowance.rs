//! What one tier of a limit allows each key, and where that is counted.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::key_hash::hash;
use super::memory::Table;
use super::meter::micros;
use super::shared::{Shared, StoreUnavailable};
use super::slots::{Slot, Slots};
use super::{Meter, Verdict};
use crate::base::clock::whole_seconds;
use crate::config::limit::{self, Algorithm, Fallback, Tier};
use crate::config::{ConfigError, KeyPath, Loader, Rate};
use crate::outbound::Store;

const DEFAULT_MAX_KEYS: usize = 1_000_000;

/// Nobody knows when a slot will be free, so this is a hint.
const WAIT_FOR_A_SLOT: Duration = Duration::from_secs(1);

/// What one tier of a limit allows each key.
pub struct Allowance {
    pub kind: Kind,
    /// Its member of the `RateLimit-Policy` header.
    pub policy: String,
}

/// What an allowance counts, with the counts themselves.
pub enum Kind {
    /// Requests over time.
    Rate {
        meter: Meter,
        /// Counts when there is no `shared` store, or while that is away.
        table: Arc<Table>,
        shared: Option<Arc<Shared>>,
    },
    /// Requests in flight.
    Concurrent { most: u32, slots: Arc<Slots> },
}

/// What came of counting a request.
pub enum Outcome {
    /// With the slot that the request holds, if a concurrency limit admitted it.
    Counted(Verdict, Option<Slot>),
    /// The store could not answer, and `on_store_error` is not "local".
    Uncounted(StoreUnavailable),
}

/// The limit that an allowance is compiled for.
pub(super) struct Owner<'a> {
    pub name: &'a str,
    pub config: &'a limit::Limit,
    pub store: Option<Arc<Store>>,
}

impl Owner<'_> {
    /// Says whose counts these are. A reload that changes any of it starts them afresh.
    fn identity(&self, tier_name: Option<&str>) -> impl fmt::Debug + Copy {
        (
            self.name,
            tier_name,
            &self.config.by,
            self.config.ipv6_prefix,
        )
    }

    /// Names a tier in the store's keys, so it is a stored format.
    fn scope(&self, tier_name: Option<&str>) -> String {
        match tier_name {
            Some(tier) => format!(
                "{}/{}",
                self.name,
                utf8_percent_encode(tier, NON_ALPHANUMERIC)
            ),
            None => self.name.into(),
        }
    }
}

impl Allowance {
    pub(super) fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        owner: &Owner,
        tier_name: Option<&str>,
        tier: Tier,
    ) -> Result<Self, ConfigError> {
        let config = owner.config;
        match (tier.rate, tier.burst, tier.concurrent) {
            (Some(rate), burst, None) if config.concurrent.is_none() => {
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
                Ok(Self::rate(loader, owner, tier_name, meter))
            }
            (None, None, Some(most)) if config.rate.is_none() => {
                loader.ensure(
                    config.store.is_none(),
                    at,
                    "a concurrency limit is counted in each gateway's memory, so it has no `store`",
                )?;

                Ok(Self::concurrent(loader, owner, tier_name, most))
            }
            _ => Err(loader.error(
                at,
                "a limit and its tiers have either `rate`, such as \"100/min\", or `concurrent`",
            )),
        }
    }

    fn rate(loader: &mut Loader, owner: &Owner, tier_name: Option<&str>, meter: Meter) -> Self {
        let identity = owner.identity(tier_name);

        let max_keys = owner.config.max_keys.map_or(DEFAULT_MAX_KEYS, Into::into);
        let table = loader.keep((identity, meter, max_keys), || Table::new(meter, max_keys));

        let shared = owner.store.as_ref().map(|store| {
            loader.keep((identity, meter, Arc::as_ptr(store)), || {
                Shared::new(store.clone(), &owner.scope(tier_name), meter)
            })
        });

        Self {
            kind: Kind::Rate {
                meter,
                table,
                shared,
            },
            policy: rate_policy(owner.name, meter.rate),
        }
    }

    fn concurrent(
        loader: &mut Loader,
        owner: &Owner,
        tier_name: Option<&str>,
        most: NonZeroU32,
    ) -> Self {
        Self {
            kind: Kind::Concurrent {
                most: most.get(),
                slots: loader.keep(owner.identity(tier_name), Slots::default),
            },
            policy: format!("\"{}\";q={most};qu=\"concurrent-requests\"", owner.name),
        }
    }

    pub(super) async fn spend(
        &self,
        key: &[u8],
        now: Duration,
        cost: u32,
        on_store_error: Fallback,
    ) -> Outcome {
        let (hash, now) = (hash(key), micros(now));
        match &self.kind {
            Kind::Rate { table, shared, .. } => {
                if let Some(shared) = shared {
                    // Boxed, so that a request with no store does not carry this large future.
                    match Box::pin(shared.spend(key, hash, now, cost)).await {
                        Ok(verdict) => return Outcome::Counted(verdict, None),
                        Err(_) if on_store_error == Fallback::Local => {}
                        Err(error) => return Outcome::Uncounted(error),
                    }
                }

                Outcome::Counted(table.spend(hash, now, cost), None)
            }
            Kind::Concurrent { most, slots } => take_slot(slots, hash, *most),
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

fn take_slot(slots: &Arc<Slots>, key: u64, most: u32) -> Outcome {
    let (slot, remaining, wait) = match slots.take(key, most) {
        Some((slot, free)) => (Some(slot), free, Duration::ZERO),
        None => (None, 0, WAIT_FOR_A_SLOT),
    };

    let verdict = Verdict {
        allowed: slot.is_some(),
        remaining,
        reset: wait,
        wait,
    };
    Outcome::Counted(verdict, slot)
}

/// A rate as a member of `RateLimit-Policy` (draft-ietf-httpapi-ratelimit-headers §3).
///
/// The header's window is whole seconds, so any other period is restated.
fn rate_policy(name: &str, rate: Rate) -> String {
    let window = whole_seconds(rate.period);
    let quota = u128::from(rate.count) * u128::from(window) * 1000 / rate.period.as_millis();
    format!("\"{name}\";q={quota};w={window}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_policy_states_its_rate_over_whole_seconds() {
        for (rate, policy) in [
            ("100/min", r#""api";q=100;w=60"#),
            ("5/250ms", r#""api";q=20;w=1"#),
            ("10/1500ms", r#""api";q=13;w=2"#),
            ("4000000000/1ms", r#""api";q=4000000000000;w=1"#),
        ] {
            assert_eq!(rate_policy("api", rate.parse().unwrap()), policy);
        }
    }
}
