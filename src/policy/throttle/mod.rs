//! Applies a route's limits to a request, and reports them in headers.
//!
//! A phase is all or nothing. Its limits are spent in order until one refuses, and what the others
//! took is then given back. A request that is seen to be doomed takes nothing in the first place.
//! The answer is 429 (RFC 6585 §4), with a `Retry-After` (RFC 9110 §10.2.3) that outlasts every
//! limit of the phase.

mod charge;
mod headers;
mod key;
mod quota_use;
mod refusal;
mod settle;

use std::sync::Arc;
use std::time::Duration;

pub(super) use charge::Charging;
pub(super) use headers::LIMIT_HEADERS;
use headers::Report;
use key::LimitKey;
pub use quota_use::QuotaUse;
pub(super) use settle::Ledger;
use settle::LimitCheck;

use super::exchange::Exchange;
use crate::base::clock;
use crate::config::limit::Fallback;
use crate::config::{KeyPath, Source};
use crate::envelope::{Reason, Refusal};
use crate::limit::{Allowance, Attempt, Finality, Limit, StoreUnavailable};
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

impl Phase {
    fn applies(self, limit: &Limit) -> bool {
        self != Self::Rejected || !(limit.counts_by_identity() || limit.config.quota.is_some())
    }
}

/// One walk through the limits of a phase.
struct Pass {
    purpose: Purpose,
    /// Whether the phase has other limits, whose refusal would undo this one's count.
    has_several: bool,
    key: LimitKey,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Spend,
    /// To confirm a refusal that is likely, and spend nothing.
    Look,
}

/// Whether a request goes on past one limit.
enum Passage {
    Open,
    OverLimit(Refusal),
    /// The limit's store could not count it.
    Unavailable(Refusal),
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
        let first_check = self.ledger.checks.len();
        let mut pass = Pass {
            purpose: Purpose::Spend,
            has_several: limits.len() > 1,
            key: LimitKey::default(),
        };
        if pass.has_several && self.foresees_refusal(phase, limits, &mut pass) {
            pass.purpose = Purpose::Look;
        }

        loop {
            let mut limits = limits.iter().filter(|limit| phase.applies(limit));
            while let Some(limit) = limits.next() {
                match self.apply_limit(limit, &mut pass, body).await? {
                    Passage::Open => {}
                    Passage::Unavailable(refusal) => {
                        self.give_back(first_check);
                        return Err(refusal);
                    }
                    Passage::OverLimit(refusal) => {
                        self.give_back(first_check);
                        // Retry-After must outlast the later limits too.
                        for later in limits {
                            let check = self.peek(later, &mut pass);
                            self.ledger.checks.extend(check);
                        }
                        return Err(self.with_retry_after(refusal));
                    }
                }
            }

            if pass.purpose == Purpose::Spend {
                return Ok(());
            }
            // There is room after all.
            self.ledger.checks.truncate(first_check);
            pass.purpose = Purpose::Spend;
        }
    }

    /// Whether a limit is likely to refuse after an earlier one has been spent. That cost would be
    /// missing to other callers until it was given back.
    fn foresees_refusal(&self, phase: Phase, limits: &'a [Arc<Limit>], pass: &mut Pass) -> bool {
        limits
            .iter()
            .filter(|limit| phase.applies(limit))
            .skip(1)
            .filter_map(|limit| self.peek(limit, pass))
            .any(|check| !check.verdict.get().allowed)
    }

    /// Undoes the checks of this phase.
    fn give_back(&self, first_check: usize) {
        for check in &self.ledger.checks[first_check..] {
            check.release(self.present());
        }
    }

    /// Puts the request to one limit. It is an error if nobody can tell whose the request is.
    async fn apply_limit(
        &mut self,
        limit: &'a Limit,
        pass: &mut Pass,
        body: &mut dyn BodySource,
    ) -> Result<Passage, Refusal> {
        if self.is_exempt(limit) {
            self.trace_limit(limit, StepResult::Passed, || "the caller is exempt".into());
            return Ok(Passage::Open);
        }
        if pass.purpose == Purpose::Look && limit.config.shadow || self.leaves_out_limit(limit) {
            return Ok(Passage::Open);
        }
        let allowance = self.allowance_under(limit);

        let loaded = self.request.load_for(&limit.config.by, body).await;
        match loaded.and_then(|()| self.write_key(limit, &mut pass.key)) {
            Ok(()) => {}
            Err(_) if limit.config.shadow => return Ok(Passage::Open),
            Err(refusal) => return Err(refusal),
        }

        if limit.config.store.is_some() {
            self.trace_limit(limit, StepResult::LeftOut, || {
                "its store was not asked, so it counts from zero".into()
            });
        }

        let attempt = self.attempt(limit, pass);
        let outcome = match pass.purpose {
            Purpose::Spend => allowance.reserve(attempt).await,
            Purpose::Look => allowance.look(attempt).await.map(|verdict| (verdict, None)),
        };
        let (verdict, hold) = match outcome {
            Ok(counted) => counted,
            Err(error) => return Ok(without_store(limit, &error)),
        };

        let check = LimitCheck::new(limit, allowance, verdict, hold);
        let passage = self.act_on(&check);
        self.ledger.checks.push(check);
        Ok(passage)
    }

    fn act_on(&mut self, check: &LimitCheck) -> Passage {
        let limit = check.limit;
        let now = self.request.now;
        if check.verdict.get().allowed {
            self.trace_limit(limit, StepResult::Passed, || check.describe(now));
            return Passage::Open;
        }

        limit.refused.inc();
        let refusal = self.over_limit(check);

        if limit.config.shadow {
            self.trace_limit(limit, StepResult::Shadowed, || check.describe(now));
            self.shadowed.push(refusal);
            Passage::Open
        } else {
            self.trace_limit(limit, StepResult::Refused, || check.describe(now));
            Passage::OverLimit(refusal)
        }
    }

    /// What an enforced limit is likely to say, where that is known without spending, asking a
    /// store or reading the body.
    fn peek(&self, limit: &'a Limit, pass: &mut Pass) -> Option<LimitCheck<'a>> {
        if limit.config.shadow || self.is_exempt(limit) || self.leaves_out_limit(limit) {
            return None;
        }
        self.write_key(limit, &mut pass.key).ok()?;

        let allowance = self.allowance_under(limit);
        let verdict = allowance.peek(self.attempt(limit, pass))?;
        Some(LimitCheck::new(limit, allowance, verdict, None))
    }

    fn is_exempt(&self, limit: &Limit) -> bool {
        let config = &limit.config;
        let is_listed = |ip| config.exempt_ips.holds(ip);
        let by_address = is_listed(self.request.client.ip)
            && self.request.relaying_proxy().is_none_or(is_listed);
        let by_name = self.caller.principal().is_some_and(|identity| {
            let name = Some((&*identity.auth, &*identity.principal));
            config
                .exempt_principals
                .iter()
                .any(|entry| entry.split_once(':') == name)
        });

        by_address || by_name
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
        if let Some(run) = self.run_counted_in(limit) {
            key.push_value(itoa::Buffer::new().format(run));
        }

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

    fn attempt<'k>(&self, limit: &'a Limit, pass: &'k Pass) -> Attempt<'k> {
        // Bodies can be held back, so that requests begun at many times arrive at once. A rate
        // therefore counts a request whose body was read at the present.
        let mut now = self.request.now;
        if self.request.has_read_body() && self.request.dry_run.is_none() {
            now.monotonic = clock::monotonic();
        }

        // The true cost is not known yet, so a limit with a `charge` admits while anything is left.
        let route_cost = self.route_cost(limit);
        let cost = match limit.charge() {
            Some(_) => 1,
            None => route_cost,
        };
        let attempt = Attempt {
            key: pass.key.as_bytes(),
            now,
            cost,
            overdraft: route_cost - cost,
            finality: if pass.has_several || limit.is_conditional() {
                Finality::Refundable
            } else {
                Finality::Final
            },
        };
        self.allow_for_slack(limit, attempt)
    }

    /// A log's times are inexact. So a replayed request that only just misses is counted at the
    /// moment when there is room.
    fn allow_for_slack<'k>(&self, limit: &'a Limit, mut attempt: Attempt<'k>) -> Attempt<'k> {
        if let Some(counting) = self.request.recorded().and_then(|log| log.counting)
            && let Some(verdict) = self.allowance_under(limit).peek(attempt)
            && !verdict.allowed
            && verdict.wait <= counting.slack
        {
            attempt.now = attempt.now.after(verdict.wait);
        }
        attempt
    }

    fn trace_limit(&self, limit: &Limit, result: StepResult, describe: impl FnOnce() -> String) {
        self.request.trace("limit", result, || {
            let at = KeyPath::top("limit").key(&limit.name);
            (format!("{}: {}", limit.name, describe()), Some(at))
        });
    }

    /// Clients are not told of limits in shadow mode.
    pub(super) fn enforced(&self) -> impl Iterator<Item = &LimitCheck<'a>> + Clone {
        self.ledger
            .checks
            .iter()
            .filter(|check| !check.limit.config.shadow)
    }

    pub(super) fn limit_headers(&self, out: &mut impl HeaderSink) {
        let reports = self.enforced().map(|check| Report {
            name: &check.limit.name,
            policy: &check.allowance.policy,
            capacity: check.allowance.capacity(),
            window: check.allowance.window(self.request.now),
            verdict: check.verdict.get(),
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
fn without_store(limit: &Limit, error: &StoreUnavailable) -> Passage {
    if limit.config.on_store_error == Fallback::Allow || limit.config.shadow {
        return Passage::Open;
    }

    let refusal = Reason::LimitUnavailable.because(error.to_string());
    Passage::Unavailable(refusal.by(&limit.name).retry_after(Duration::from_secs(1)))
}
