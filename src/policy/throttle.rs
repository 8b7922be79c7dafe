//! Applies a route's limits to a request, and reports them in headers.

use std::net::IpAddr;
use std::time::Duration;

use http::HeaderName;

use super::exchange::Exchange;
use crate::base::clock::{self, whole_seconds};
use crate::config::limit::Fallback;
use crate::config::route::{LimitStyle, ResetUnit};
use crate::config::{KeyPath, Source};
use crate::envelope::{Reason, Refusal};
use crate::limit::{Allowance, Kind, Limit, Outcome, Slot, Verdict};
use crate::request::{BodySource, Extracted, HeaderSink, StepResult};

pub(super) static LIMIT_HEADERS: [HeaderName; 5] = [
    HeaderName::from_static("ratelimit-policy"),
    HeaderName::from_static("ratelimit"),
    HeaderName::from_static("x-ratelimit-limit"),
    HeaderName::from_static("x-ratelimit-remaining"),
    HeaderName::from_static("x-ratelimit-reset"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Unidentified,
    Identified,
    /// Limits that waited only for a tier or an exemption still throttle bad credentials.
    Rejected,
}

/// What one limit said of this request.
pub struct LimitCheck<'a> {
    limit: &'a Limit,
    allowance: &'a Allowance,
    verdict: Verdict,
    _slot: Option<Slot>,
}

impl<'a> Exchange<'a> {
    pub(super) async fn throttle(
        &mut self,
        phase: Phase,
        body_source: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        let policy = self.policy;
        let cost = policy.keys.cost.map_or(1, Into::into);
        let limits = if phase == Phase::Unidentified {
            &policy.early_limits
        } else {
            &policy.late_limits
        };
        let (mut key, mut refused) = (Vec::new(), None);
        for limit in limits
            .iter()
            .filter(|limit| phase != Phase::Rejected || !limit.counts_by_identity())
        {
            let at = || Some(KeyPath::top("limit").key(&limit.name));
            if self.is_exempt(limit) {
                self.request.trace("limit", StepResult::Passed, || {
                    (format!("{}: the caller is exempt", limit.name), at())
                });
                continue;
            }
            let tier = limit
                .config
                .tier
                .as_ref()
                .and_then(|source| limit.tiers.get(&*self.read(source).one()?));
            let allowance = tier.unwrap_or(&limit.base);
            if refused.is_some() {
                // Nothing more is spent, but Retry-After must outlast these limits too.
                let verdict = self
                    .key(limit, &mut key)
                    .ok()
                    .and_then(|()| allowance.peek(&key, self.request.now.monotonic, cost));
                self.limit_checks.extend(verdict.map(|verdict| LimitCheck {
                    limit,
                    allowance,
                    verdict,
                    _slot: None,
                }));
                continue;
            }
            let keyed = match self
                .request
                .load_for(&limit.config.by, body_source)
                .await
                .and_then(|()| self.key(limit, &mut key))
            {
                Err(_) if limit.config.shadow => continue,
                keyed => keyed,
            };
            keyed?;
            if limit.config.store.is_some() {
                self.request.trace("limit", StepResult::LeftOut, || {
                    (
                        format!(
                            "{}: its store was not asked, so it counts from zero",
                            limit.name
                        ),
                        at(),
                    )
                });
            }
            // A body may have been held back, so that many requests of different times arrive at once.
            let now = if self.request.has_read_body() && self.request.dry_run.is_none() {
                clock::monotonic()
            } else {
                self.request.now.monotonic
            };
            let refusal = match limit.spend(allowance, &key, now, cost).await {
                Outcome::Uncounted(_)
                    if limit.config.on_store_error == Fallback::Allow || limit.config.shadow =>
                {
                    continue;
                }
                Outcome::Uncounted(cause) => {
                    return Err(Reason::LimitUnavailable
                        .because(cause)
                        .by(&limit.name)
                        .retry_after(Duration::from_secs(1)));
                }
                Outcome::Counted(verdict, slot) => {
                    self.limit_checks.push(LimitCheck {
                        limit,
                        allowance,
                        verdict,
                        _slot: slot,
                    });
                    let mark = [StepResult::Refused, StepResult::Shadowed]
                        [usize::from(limit.config.shadow)];
                    self.request.trace(
                        "limit",
                        if verdict.allowed {
                            StepResult::Passed
                        } else {
                            mark
                        },
                        || {
                            (
                                format!("{}: {allowance}, {} left", limit.name, verdict.remaining),
                                at(),
                            )
                        },
                    );
                    match allowance.kind {
                        _ if verdict.allowed => continue,
                        Kind::Rate { .. } => Reason::RateExceeded.because("over the rate"),
                        Kind::Concurrent { .. } => {
                            Reason::ConcurrencyExceeded.because("too many requests at once")
                        }
                    }
                }
            };
            limit.refused.inc();
            if limit.config.shadow {
                self.shadowed.push(refusal.by(&limit.name));
            } else {
                refused = Some(refusal.by(&limit.name));
            }
        }
        refused.map_or(Ok(()), |refusal| {
            Err(refusal.retry_after(
                self.enforced()
                    .map(|check| check.verdict.wait)
                    .max()
                    .unwrap_or_default(),
            ))
        })
    }

    fn is_exempt(&self, limit: &Limit) -> bool {
        let listed =
            |identity: &crate::auth::Identity| {
                limit.config.exempt_principals.iter().any(|entry| {
                    entry.split_once(':') == Some((&identity.auth, &identity.principal))
                })
            };
        limit.config.exempt_ips.holds(self.request.client.ip)
            || self.caller.principal().is_some_and(listed)
    }

    /// Each part is tagged and of a stated length, so that no two callers can spell the same key.
    /// Shared limits are found by this key's digest, which makes the layout a stored format.
    fn key(&self, limit: &Limit, key: &mut Vec<u8>) -> Result<(), Refusal> {
        key.clear();
        key.reserve(128);
        let mut part = |tag: u8, bytes: &[u8]| {
            key.push(tag);
            key.extend((bytes.len() as u32).to_be_bytes());
            key.extend_from_slice(bytes);
        };
        for source in limit.config.by.iter() {
            if let (Source::Principal, Some(identity)) = (source, self.caller.principal()) {
                part(b'a', identity.auth.as_bytes());
            }
            match (
                if *source == Source::Ip {
                    Extracted::Absent
                } else {
                    self.read(source)
                },
                self.request.client.ip,
            ) {
                (Extracted::One(value), _) => part(b'v', value.as_bytes()),
                (Extracted::Unclear, _) if source.is_sent() => {
                    return Err(Reason::AmbiguousValue
                        .because(format!("The request has no single value for {source}")));
                }
                (_, IpAddr::V4(ip)) => part(b'4', &ip.octets()),
                (_, IpAddr::V6(ip)) => part(
                    b'6',
                    &(ip.to_bits() >> (128 - limit.config.ipv6_prefix.unwrap_or(64))).to_be_bytes(),
                ),
            }
        }
        Ok(())
    }

    /// Clients are not told of limits in shadow mode.
    pub(super) fn enforced(&self) -> impl Iterator<Item = &LimitCheck<'a>> {
        self.limit_checks
            .iter()
            .filter(|check| !check.limit.config.shadow)
    }

    pub(super) fn limit_headers(&self, out: &mut impl HeaderSink) {
        let [policy, state, limit, remaining, reset] = &LIMIT_HEADERS;
        let Some(tightest) = self.enforced().max_by_key(|check| {
            (
                check.verdict.wait,
                std::cmp::Reverse(check.verdict.remaining),
            )
        }) else {
            return;
        };
        let style = self.policy.keys.limit_headers.unwrap_or_default().style;
        let mut number = itoa::Buffer::new();
        if matches!(style, LimitStyle::Ratelimit | LimitStyle::Both) {
            let mut text = String::with_capacity(128);
            for check in self.enforced() {
                text.extend([", ", &check.allowance.policy]);
            }
            out.add(policy, &text.as_bytes()[2..]);
            text.clear();
            for check in self.enforced() {
                text.extend([
                    ", \"",
                    &check.limit.name,
                    "\";r=",
                    number.format(check.verdict.remaining),
                ]);
                text.extend([";t=", number.format(whole_seconds(check.verdict.reset))]);
            }
            out.add(state, &text.as_bytes()[2..]);
        }
        if matches!(style, LimitStyle::XRatelimit | LimitStyle::Both) {
            out.add(
                limit,
                number.format(tightest.allowance.capacity()).as_bytes(),
            );
            out.add(
                remaining,
                number.format(tightest.verdict.remaining).as_bytes(),
            );
            out.add(
                reset,
                number
                    .format(self.in_reset_unit(tightest.verdict.reset))
                    .as_bytes(),
            );
        }
    }

    pub(super) fn in_reset_unit(&self, wait: Duration) -> u64 {
        match self.policy.keys.limit_headers.unwrap_or_default().reset {
            ResetUnit::Seconds => whole_seconds(wait),
            ResetUnit::Unix => whole_seconds(self.request.now.unix + wait),
            ResetUnit::UnixMs => (self.request.now.unix + wait).as_micros().div_ceil(1000) as u64,
        }
    }
}
