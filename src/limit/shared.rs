//! Usage by key in a store that several gateways share.
//!
//! Keys of different limits lie on different nodes of a cluster, so no script spans two. What one
//! limit took is given back by a second script, which runs beside the request.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use quick_cache::sync::Cache;
use tokio::task::JoinHandle;

use super::arrears::Arrears;
use super::counter::{Adjustment, Counts, Mark};
use super::meter::{Verdict, micros};
use super::rule::{Action, Answer, Rule};
use super::{Attempt, Finality};
use crate::base::clock::{self, Now};
use crate::outbound::Store;

const MAX_EXHAUSTED: usize = 50_000;

/// How long a key is taken to be exhausted without asking. Another gateway's refund may end that.
const TRUST_AMID_REFUNDS: Duration = Duration::from_millis(100);
const TRUST_OTHERWISE: Duration = Duration::from_secs(5);

/// How long a settlement has to reach the store, which remembers it for that long.
const TIME_TO_SETTLE: Duration = Duration::from_secs(10);

/// How long the store remembers a payment of arrears, which may be sent again after an outage.
const TIME_TO_PAY: Duration = Duration::from_hours(24);
const PAY_EVERY: Duration = Duration::from_millis(250);

/// The settlements that are on their way to a store.
static SETTLING: AtomicUsize = AtomicUsize::new(0);

/// Whether a drain still has a settlement to wait for.
pub fn is_settling() -> bool {
    SETTLING.load(SeqCst) > 0
}

/// The store could not answer, so the request was not counted there.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct StoreUnavailable {
    cause: String,
}

impl StoreUnavailable {
    fn because(error: impl ToString) -> Self {
        Self {
            cause: error.to_string(),
        }
    }
}

/// One rule's counts in Redis or Valkey. Each decision is one atomic run of its script.
pub struct Shared {
    store: Arc<Store>,
    rule: Rule,
    /// Starts each of its keys.
    scope: String,
    /// The last that was seen of keys with no room, so that a flood does not reach the store.
    exhausted: Cache<u64, Sighting>,
    arrears: Arrears,
}

#[derive(Clone, Copy)]
struct Sighting {
    counts: Counts,
    /// On the steady clock.
    trusted_until: Duration,
}

/// What it takes to settle a cost that was spent in the store.
pub struct StoreReceipt {
    key: String,
    pub counts: Counts,
    mark: Mark,
    /// How far the server's clock is ahead of the steady one, at the least.
    server_lead: f64,
}

impl Shared {
    pub fn new(store: Arc<Store>, name: &str, rule: Rule) -> Self {
        Self {
            store,
            scope: rule.scope(name),
            rule,
            exhausted: Cache::new(MAX_EXHAUSTED),
            arrears: Arrears::new(),
        }
    }

    /// What the store knows the attempt's caller by.
    pub fn key(&self, attempt: Attempt<'_>) -> String {
        self.store.key(&self.scope, attempt.key)
    }

    /// Takes the attempt's cost if there is room. The store knows its key, and this process `hash`.
    pub async fn spend(
        &self,
        attempt: Attempt<'_>,
        hash: u64,
    ) -> Result<(Verdict, StoreReceipt), StoreUnavailable> {
        let key = self.key(attempt);
        let action = Action::Spend(attempt.cost, attempt.overdraft);
        let answer = self.ask(&key, action, attempt, hash).await?;

        let receipt = StoreReceipt {
            key,
            counts: answer.counts,
            mark: answer.mark,
            server_lead: answer.server_time - micros(clock::monotonic()),
        };
        Ok((answer.verdict, receipt))
    }

    /// What the attempt would get, spending nothing.
    pub async fn look(&self, attempt: Attempt<'_>, hash: u64) -> Result<Answer, StoreUnavailable> {
        let key = self.key(attempt);
        let action = Action::Look(attempt.cost);
        self.ask(&key, action, attempt, hash).await
    }

    async fn ask(
        &self,
        key: &str,
        action: Action,
        attempt: Attempt<'_>,
        hash: u64,
    ) -> Result<Answer, StoreUnavailable> {
        if !self.arrears.is_empty() {
            Box::pin(self.pay(hash)).await?;
        }

        let now = self.rule.time(attempt.now);
        let (script, argument) = (self.rule.script(), self.rule.argument(action, now));
        let reply = self.store.run_batched(script, key, &argument).await;
        let reply = reply.map_err(StoreUnavailable::because)?;

        let answer = self.rule.read(reply, now, attempt.cost);
        if answer.verdict.wait.is_zero() {
            self.exhausted.remove(&hash);
            return Ok(answer);
        }

        let trust = match attempt.finality {
            Finality::Refundable => TRUST_AMID_REFUNDS,
            Finality::Final => TRUST_OTHERWISE,
        };
        let sighting = Sighting {
            counts: answer.counts,
            trusted_until: attempt.now.monotonic + trust,
        };
        self.exhausted.insert(hash, sighting);
        Ok(answer)
    }

    /// The refusal that the store would give, unless something has been refunded since it was asked.
    pub fn likely_refusal(&self, attempt: Attempt<'_>, hash: u64) -> Option<Verdict> {
        self.refusal(self.exhausted.get(&hash)?, attempt)
    }

    /// As [`Self::likely_refusal`], if the store was asked so lately that it need not be again.
    pub fn recent_refusal(&self, attempt: Attempt<'_>, hash: u64) -> Option<Verdict> {
        let sighting = self.exhausted.get(&hash)?;
        if attempt.now.monotonic >= sighting.trusted_until {
            return None;
        }
        self.refusal(sighting, attempt)
    }

    fn refusal(&self, sighting: Sighting, attempt: Attempt<'_>) -> Option<Verdict> {
        let now = self.rule.time(attempt.now);
        let verdict = self.rule.peek(sighting.counts, now, attempt.cost);
        if verdict.allowed { None } else { Some(verdict) }
    }

    /// Adds `more` to what was spent, or gives some back, in a task of its own. It runs at most
    /// once, and `on_failure` is given the key if it may not have.
    pub fn settle(
        self: &Arc<Self>,
        receipt: StoreReceipt,
        hash: u64,
        now: f64,
        more: f64,
        on_failure: impl FnOnce(String) + Send + 'static,
    ) -> Option<JoinHandle<()>> {
        self.exhausted.remove(&hash);
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            on_failure(receipt.key);
            return None;
        };

        let deadline = receipt.server_lead + micros(clock::monotonic() + TIME_TO_SETTLE);
        let action = Action::Settle(Adjustment::of(more, receipt.mark), deadline);

        let (shared, pending) = (self.clone(), Pending::new());
        Some(runtime.spawn(async move {
            let id = fastrand::u128(..);
            if shared
                .run_once(&receipt.key, id, action, now)
                .await
                .is_err()
            {
                on_failure(receipt.key);
            }
            // A request may have seen the key in the meantime.
            shared.exhausted.remove(&hash);
            drop(pending);
        }))
    }

    async fn run_once(
        &self,
        key: &str,
        id: u128,
        action: Action,
        now: f64,
    ) -> Result<(), StoreUnavailable> {
        let record = self.store.key_beside(key, &format!("settled:{id:032x}"));
        let (script, argument) = (self.rule.script(), self.rule.argument(action, now));
        let reply = self
            .store
            .run_script(script, &[key, &record], argument)
            .await;
        reply.map_err(StoreUnavailable::because)
    }

    /// Has the store told of `amount` once it answers again, if this is a quota.
    pub fn owe(self: &Arc<Self>, key: String, hash: u64, now: f64, amount: f64) {
        let (Rule::Quota(plan), true) = (&self.rule, amount > 0.0) else {
            return;
        };
        self.arrears.add(hash, key, amount, plan.span(now).end);

        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !self.arrears.is_being_paid.swap(true, SeqCst)
        {
            runtime.spawn(self.clone().pay_all());
        }
    }

    async fn pay_all(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PAY_EVERY).await;
            if self.store.status.is_down() {
                continue;
            }

            let _pending = Pending::new();
            for hash in self.arrears.debtors() {
                // In a cluster, one key's failure says nothing of the next.
                if self.pay(hash).await.is_err() && self.store.status.is_down() {
                    break;
                }
            }

            // In this order, so that a debt which is added just now finds a payer.
            self.arrears.is_being_paid.store(false, SeqCst);
            if self.arrears.is_empty() || self.arrears.is_being_paid.swap(true, SeqCst) {
                return;
            }
        }
    }

    async fn pay(&self, hash: u64) -> Result<(), StoreUnavailable> {
        let now = self.rule.time(Now::read());
        while let Some(payment) = self.arrears.next_payment(hash, now) {
            let charge = Adjustment::Charge(payment.amount);
            let action = Action::Settle(charge, now + micros(TIME_TO_PAY));
            self.run_once(&payment.key, payment.id, action, now).await?;
            self.arrears.confirm(hash, &payment);
        }
        Ok(())
    }
}

/// Counts in [`SETTLING`] for as long as it lives.
struct Pending;

impl Pending {
    fn new() -> Self {
        SETTLING.fetch_add(1, SeqCst);
        Self
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        SETTLING.fetch_sub(1, SeqCst);
    }
}
