//! What a request owes its limits in the end.
//!
//! Every cost is reserved when the request arrives, so that parallel requests cannot slip past. What
//! turns out not to count is given back before the answer is sent. A `charge` is settled once it is
//! known, and all else when the request is dropped, however it ends.

use std::cell::{Cell, OnceCell};

use http::StatusCode;
use tokio::task::JoinHandle;

use crate::base::clock::Now;
use crate::charge::{Basis, Cost, Statement};
use crate::envelope::Refusal;
use crate::limit::{Allowance, Hold, Limit, Verdict};
use crate::policy::exchange::Exchange;
use crate::request::StepResult;

/// What one limit said of this request, and what the request has of it.
pub struct LimitCheck<'a> {
    pub(super) limit: &'a Limit,
    pub(super) allowance: &'a Allowance,
    pub(super) verdict: Cell<Verdict>,
    pub(super) hold: Cell<Option<Hold>>,
}

/// The limits that a request has met. Dropping it settles them.
#[derive(Default)]
pub struct Ledger<'a> {
    pub(super) checks: Vec<LimitCheck<'a>>,
    /// Whether a backend may have the request, or a fixed answer has served it.
    served: Cell<bool>,
    pub(super) answered: Cell<bool>,
    /// What the response has said of its cost, if the route charges by that.
    pub(super) statement: OnceCell<Box<Statement>>,
    /// The route's billed limit does not count this status.
    pub(super) is_waived: Cell<bool>,
}

impl<'a> LimitCheck<'a> {
    pub(super) fn new(
        limit: &'a Limit,
        allowance: &'a Allowance,
        verdict: Verdict,
        hold: Option<Hold>,
    ) -> Self {
        Self {
            limit,
            allowance,
            verdict: verdict.into(),
            hold: hold.into(),
        }
    }

    /// Whether the request still has anything to settle.
    pub(super) fn is_open(&self) -> bool {
        let hold = self.hold.take();
        let is_open = hold.is_some();
        self.hold.set(hold);
        is_open
    }

    /// Gives back all that the request has. Returns whether it had anything.
    pub(super) fn release(&self, now: Now) -> bool {
        let was_open = self.is_open();
        self.settle(|_| 0, || now);
        was_open
    }

    /// Ends any hold, with `due` of the reserved cost as the true one. Returns the task that tells
    /// a store.
    fn settle(
        &self,
        due: impl FnOnce(u64) -> u64,
        now: impl FnOnce() -> Now,
    ) -> Option<JoinHandle<()>> {
        let (Hold::Cost(reservation), Some(budget)) = (self.hold.take()?, self.allowance.budget())
        else {
            self.verdict.update(|verdict| Verdict {
                remaining: verdict.remaining + 1,
                ..verdict
            });
            return None;
        };

        let due = due(reservation.cost.into());
        if let Some(spent) = &self.limit.quota_spent {
            spent.inc_by(due);
        }

        let settlement = budget.settle(reservation, due, now);
        if let Some(next) = settlement.next {
            self.verdict.set(next);
        }
        settlement.in_store
    }
}

impl Ledger<'_> {
    /// A quota is spent only by a request that is served.
    fn is_wasted_quota(&self, check: &LimitCheck) -> bool {
        check.limit.config.quota.is_some() && !self.served.get()
    }

    /// What `limit` charges for the request, by as much of the response as has been seen.
    pub(super) fn cost(&self, limit: &Limit, route_cost: u64) -> Cost {
        match (self.statement.get(), limit.charge()) {
            (Some(statement), Some(sources)) => statement.cost(sources, route_cost),
            _ => Cost {
                amount: route_cost,
                basis: Basis::Assumed,
            },
        }
    }

    /// Settles `check` at what is due by now.
    pub(super) fn close(
        &self,
        check: &LimitCheck,
        now: impl FnOnce() -> Now,
    ) -> Option<JoinHandle<()>> {
        let due = |reserved| {
            if self.is_wasted_quota(check) {
                return 0;
            }

            let cost = self.cost(check.limit, reserved);
            if let Some([stated, assumed]) = &check.limit.charged {
                match cost.basis {
                    Basis::Stated => stated.inc_by(cost.amount),
                    Basis::Assumed => assumed.inc_by(cost.amount),
                }
            }
            cost.amount
        };
        check.settle(due, now)
    }
}

impl Drop for Ledger<'_> {
    /// A request that got no answer has no status to be excused by, and so counts.
    fn drop(&mut self) {
        for check in &self.checks {
            self.close(check, Now::read);
        }
    }
}

impl Exchange<'_> {
    /// Says whether a backend may have the request, and returns what was said before.
    pub fn set_served(&self, served: bool) -> bool {
        self.ledger.served.replace(served)
    }

    pub fn is_served(&self) -> bool {
        self.ledger.served.get()
    }

    /// Gives back what does not count, now that the true status is known. Only the first call does
    /// anything. A `refusal` counts by its reason's own status too, which `error_codes` may hide.
    pub fn note_answer(&self, status: StatusCode, refusal: Option<&Refusal>) {
        if self.ledger.answered.replace(true) {
            return;
        }
        let own_status = refusal.map_or(status, |refusal| refusal.reason.status());
        let counts = |limit: &Limit| limit.counts_status(status) || limit.counts_status(own_status);
        if let Some(charging) = &self.policy.charging {
            self.ledger.is_waived.set(!counts(&charging.billed));
        }

        for check in &self.ledger.checks {
            let limit = check.limit;
            let is_wasted = self.ledger.is_wasted_quota(check);
            if counts(limit) && !is_wasted {
                continue;
            }

            if check.release(self.present()) {
                self.trace_limit(limit, StepResult::Note, || {
                    if is_wasted {
                        "not spent, since the request is not served".into()
                    } else {
                        format!("not counted, since the answer is {}", status.as_u16())
                    }
                });
            }
        }
    }

    /// As [`Self::note_answer`], for a refusal that has no response yet.
    pub fn note_refusal(&self, refusal: &Refusal) {
        self.note_answer(self.word(refusal).status, Some(refusal));
    }

    /// The request's places under concurrency limits, for a replay to hold until its logged end.
    pub fn take_slots(&self) -> Vec<Hold> {
        let checks = self.ledger.checks.iter();
        let concurrent = checks.filter(|check| check.allowance.budget().is_none());
        concurrent.filter_map(|check| check.hold.take()).collect()
    }

    /// The time at this moment, which in a dry run stands still.
    pub(super) fn present(&self) -> Now {
        match self.request.dry_run {
            Some(_) => self.request.now,
            None => Now::read(),
        }
    }
}
