//! Applies a route's limits to a request, and reports them in headers.
//!
//! Limits are spent in order until one refuses. The answer is then 429 (RFC 6585 §4), with a
//! `Retry-After` (RFC 9110 §10.2.3) that outlasts every limit of the phase.

mod headers;
mod key;

use std::time::Duration;

pub(super) use headers::LIMIT_HEADERS;
use headers::Report;
use key::LimitKey;

use super::exchange::Exchange;
use crate::base::clock;
use crate::config::limit::Fallback;
use crate::config::{KeyPath, Source};
use crate::envelope::{Reason, Refusal};
use crate::limit::{Allowance, Kind, Limit, Outcome, Slot, StoreUnavailable, Verdict};
use crate::request::{BodySource, Extracted, HeaderSink, StepResult};

/// Where a request stands with authentication, which decides the limits that apply.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Before authentication.
    Unidentified,
    /// After it has passed.
    Identified,
    /// Limits that waited only for a tier or an exemption still throttle bad credentials.
    Rejected,
}

/// What one limit said of this request.
pub struct LimitCheck<'a> {
    limit: &'a Limit,
    allowance: &'a Allowance,
    verdict: Verdict,
    /// Held until the request ends.
    _slot: Option<Slot>,
}

/// Whether a request goes on past one limit.
enum Passage {
    Open,
    OverLimit(Refusal),
}

impl<'a> Exchange<'a> {
    pub(super) async fn throttle(
        &mut self,
        phase: Phase,
        body: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        let policy = self.policy;
        let limits = match phase {
            Phase::Unidentified => &policy.early_limits,
            Phase::Identified | Phase::Rejected => &policy.late_limits,
        };
        let mut limits = limits
            .iter()
            .filter(|limit| phase != Phase::Rejected || !limit.counts_by_identity());
        let mut key = LimitKey::default();

        while let Some(limit) = limits.next() {
            if let Passage::OverLimit(refusal) = self.apply_limit(limit, &mut key, body).await? {
                // Nothing more is spent, but Retry-After must outlast the later limits too.
                for later in limits {
                    self.peek_at_limit(later, &mut key);
                }

                let longest_wait = self.enforced().map(|check| check.verdict.wait).max();
                return Err(refusal.retry_after(longest_wait.unwrap_or_default()));
            }
        }
        Ok(())
    }

    /// Counts the request under one limit. It is an error if it has to be counted and cannot be.
    async fn apply_limit(
        &mut self,
        limit: &'a Limit,
        key: &mut LimitKey,
        body: &mut dyn BodySource,
    ) -> Result<Passage, Refusal> {
        if self.check_exemption(limit) {
            return Ok(Passage::Open);
        }
        let allowance = self.allowance_under(limit);

        let loaded = self.request.load_for(&limit.config.by, body).await;
        match loaded.and_then(|()| self.write_key(limit, key)) {
            Ok(()) => {}
            Err(_) if limit.config.shadow => return Ok(Passage::Open),
            Err(refusal) => return Err(refusal),
        }

        if limit.config.store.is_some() {
            self.trace_limit(limit, StepResult::LeftOut, || {
                "its store was not asked, so it counts from zero".into()
            });
        }

        let (now, cost) = (self.time_of_spending(), self.cost());
        match limit.spend(allowance, key.as_bytes(), now, cost).await {
            Outcome::Counted(verdict, slot) => {
                self.limit_checks.push(LimitCheck {
                    limit,
                    allowance,
                    verdict,
                    _slot: slot,
                });
                Ok(self.act_on_verdict(limit, allowance, verdict))
            }
            Outcome::Uncounted(error) => without_store(limit, &error),
        }
    }

    fn act_on_verdict(
        &mut self,
        limit: &Limit,
        allowance: &Allowance,
        verdict: Verdict,
    ) -> Passage {
        let describe = || format!("{allowance}, {} left", verdict.remaining);
        if verdict.allowed {
            self.trace_limit(limit, StepResult::Passed, describe);
            return Passage::Open;
        }

        limit.refused.inc();
        let refusal = match allowance.kind {
            Kind::Rate { .. } => Reason::RateExceeded.because("over the rate"),
            Kind::Concurrent { .. } => {
                Reason::ConcurrencyExceeded.because("too many requests at once")
            }
        };
        let refusal = refusal.by(&limit.name);

        if limit.config.shadow {
            self.trace_limit(limit, StepResult::Shadowed, describe);
            self.shadowed.push(refusal);
            Passage::Open
        } else {
            self.trace_limit(limit, StepResult::Refused, describe);
            Passage::OverLimit(refusal)
        }
    }

    /// Notes what a limit would say, where that is known without spending or reading the body.
    fn peek_at_limit(&mut self, limit: &'a Limit, key: &mut LimitKey) {
        if self.check_exemption(limit) || self.write_key(limit, key).is_err() {
            return;
        }

        let allowance = self.allowance_under(limit);
        let now = self.request.now.monotonic;
        if let Some(verdict) = allowance.peek(key.as_bytes(), now, self.cost()) {
            self.limit_checks.push(LimitCheck {
                limit,
                allowance,
                verdict,
                _slot: None,
            });
        }
    }

    /// Whether the caller is exempt, which is traced.
    fn check_exemption(&self, limit: &Limit) -> bool {
        let config = &limit.config;
        let by_address = config.exempt_ips.holds(self.request.client.ip);
        let by_name = self.caller.principal().is_some_and(|identity| {
            let name = Some((&*identity.auth, &*identity.principal));
            config
                .exempt_principals
                .iter()
                .any(|entry| entry.split_once(':') == name)
        });

        let exempt = by_address || by_name;
        if exempt {
            self.trace_limit(limit, StepResult::Passed, || "the caller is exempt".into());
        }
        exempt
    }

    /// The allowance of the caller's tier, or else the limit's own.
    fn allowance_under(&self, limit: &'a Limit) -> &'a Allowance {
        let Some(source) = &limit.config.tier else {
            return &limit.base;
        };

        let tier = self.read(source).one();
        tier.and_then(|name| limit.tiers.get(&*name))
            .unwrap_or(&limit.base)
    }

    /// Spells who is counted. The client's address stands in for a value that the request lacks.
    fn write_key(&self, limit: &Limit, key: &mut LimitKey) -> Result<(), Refusal> {
        key.reset();

        for source in limit.config.by.iter() {
            if let (Source::Principal, Some(identity)) = (source, self.caller.principal()) {
                key.push_authenticator(&identity.auth);
            }

            let value = match source {
                Source::Ip => Extracted::Absent,
                _ => self.read(source),
            };
            match value {
                Extracted::One(value) => key.push_value(&value),
                Extracted::Unclear if source.is_sent() => {
                    let detail = format!("The request has no single value for {source}");
                    return Err(Reason::AmbiguousValue.because(detail));
                }
                Extracted::Absent | Extracted::Unclear => {
                    key.push_address(self.request.client.ip, limit.config.ipv6_prefix);
                }
            }
        }
        Ok(())
    }

    fn cost(&self) -> u32 {
        self.policy.keys.cost.map_or(1, Into::into)
    }

    /// Bodies can be held back, so that requests begun at many times arrive at once. A request
    /// whose body was read is therefore counted at the present.
    fn time_of_spending(&self) -> Duration {
        if self.request.has_read_body() && self.request.dry_run.is_none() {
            clock::monotonic()
        } else {
            self.request.now.monotonic
        }
    }

    fn trace_limit(&self, limit: &Limit, result: StepResult, describe: impl FnOnce() -> String) {
        self.request.trace("limit", result, || {
            let at = KeyPath::top("limit").key(&limit.name);
            (format!("{}: {}", limit.name, describe()), Some(at))
        });
    }

    /// Clients are not told of limits in shadow mode.
    pub(super) fn enforced(&self) -> impl Iterator<Item = &LimitCheck<'a>> + Clone {
        self.limit_checks
            .iter()
            .filter(|check| !check.limit.config.shadow)
    }

    pub(super) fn limit_headers(&self, out: &mut impl HeaderSink) {
        let reports = self.enforced().map(|check| Report {
            name: &check.limit.name,
            policy: &check.allowance.policy,
            capacity: check.allowance.capacity(),
            verdict: check.verdict,
        });

        let config = self.policy.keys.limit_headers.unwrap_or_default();
        headers::write(
            out,
            reports,
            config.style,
            config.reset,
            self.request.now.unix,
        );
    }

    pub(super) fn in_reset_unit(&self, wait: Duration) -> u64 {
        let config = self.policy.keys.limit_headers.unwrap_or_default();
        headers::in_unit(config.reset, self.request.now.unix, wait)
    }
}

/// What becomes of a request that a limit's store could not count.
fn without_store(limit: &Limit, error: &StoreUnavailable) -> Result<Passage, Refusal> {
    if limit.config.on_store_error == Fallback::Allow || limit.config.shadow {
        return Ok(Passage::Open);
    }

    let refusal = Reason::LimitUnavailable.because(error.to_string());
    Err(refusal.by(&limit.name).retry_after(Duration::from_secs(1)))
}
