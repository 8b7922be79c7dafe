//! Lets each DPoP proof in once (RFC 9449 §11.1).
//!
//! A client makes its own proofs, as many as it likes, so each caller has a share of the records:
//! a tenant holds no more than are still free, and a principal no more than half as many. One who
//! floods is refused long before the others are.
//!
//! Two authenticators of a route may take the same token, and a copy of a proof may fail at the one
//! that let it in, as when its window is the shorter. So a proof is recorded for all of them.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::config::DpopConfig;
use super::proof::DpopProof;
use crate::auth::identity::Identity;
use crate::auth::setup::Setup;
use crate::auth::single_use::{MARGIN, SingleUse, SingleUseConfig};
use crate::config::{ConfigError, ShortOrTable};
use crate::envelope::{Reason, Refusal};
use crate::request::RequestContext;

/// Into how many spans the longest life of a record is cut, for counting.
const SPANS: u64 = 16;

/// The proofs that one authenticator has let in.
pub struct UsedProofs {
    auth: Arc<str>,
    own: Arc<ProofTable>,
    /// Its own, and those of the authenticators that share a route with it. All go through them in
    /// one order, so that one of two racing copies wins.
    tables: RwLock<BTreeMap<Arc<str>, Arc<ProofTable>>>,
}

/// The proofs that one authenticator must refuse.
struct ProofTable {
    records: Arc<SingleUse>,
    /// Outlives a reload, as the records do.
    shares: Arc<Shares>,
    max_entries: usize,
    window: Duration,
}

impl UsedProofs {
    pub fn compile(setup: &mut Setup, config: &DpopConfig) -> Result<Self, ConfigError> {
        // So that an unknown store is reported at this key.
        setup.store(&setup.at.key("dpop"), config.store.as_deref())?;

        // Under a name that no authenticator can have, proofs take no room from single-use tokens.
        let table_name = format!("{}/dpop", setup.name).into();
        let own_name = std::mem::replace(&mut setup.name, table_name);
        let table = ShortOrTable::Table(SingleUseConfig {
            store: config.store.clone(),
            max_entries: Some(config.max_entries),
        });
        let records = SingleUse::compile(setup, Some(&table));
        setup.name = own_name;

        let own = Arc::new(ProofTable {
            records: records?.expect("a table turns single use on"),
            shares: setup.loader.keep(&setup.name, Shares::default),
            max_entries: config.max_entries.get(),
            window: config.window.0,
        });
        Ok(Self {
            auth: setup.name.clone(),
            tables: RwLock::new([(setup.name.clone(), own.clone())].into()),
            own,
        })
    }

    /// Makes each proof that passes here a used one for `other` too.
    pub fn share_with(&self, other: &Self) {
        let mut tables = self.tables.write();
        tables.insert(other.auth.clone(), other.own.clone());
    }

    /// Uses the proof up at once, so that a copy of it costs its owner nothing under any limit.
    pub async fn spend(
        &self,
        request: &RequestContext<'_>,
        proof: &DpopProof,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        // A route may ask twice, or ask another authenticator next.
        if let Some(verdict) = request.proof_verdict.get() {
            return verdict.clone();
        }
        let verdict = self.record(request, proof, identity).await;
        request.proof_verdict.get_or_init(|| verdict).clone()
    }

    async fn record(
        &self,
        request: &RequestContext<'_>,
        proof: &DpopProof,
        identity: &Identity,
    ) -> Result<(), Refusal> {
        let age = request.now.seconds() - proof.made;
        let tables = Vec::from_iter(self.tables.read().values().cloned());

        // A proof that is past an authenticator's window never passes there again.
        for table in tables {
            if age <= table.window.as_secs_f64() {
                table
                    .record(request, proof, identity, self.own.window)
                    .await?;
            }
        }
        Ok(())
    }
}

impl ProofTable {
    /// `leeway` is how far ahead the proof may be dated.
    async fn record(
        &self,
        request: &RequestContext<'_>,
        proof: &DpopProof,
        identity: &Identity,
        leeway: Duration,
    ) -> Result<(), Refusal> {
        let expires = proof.made + self.window.as_secs_f64();
        let span_end = self.span_end(expires);

        // Counted first, since a client that leaves meanwhile still leaves its record behind.
        let holder = self
            .shares
            .holder(&identity.auth, &identity.principal, &identity.tenant);
        let now = request.now.unix.as_secs();
        Reason::SingleUseFull.unless(
            self.shares.take(holder, span_end, now, self.max_entries),
            "the caller has filled its share of the table of used DPoP proofs",
        )?;

        // With its key, so that no client can use up another's id.
        let name = format!("{}.{}", proof.thumbprint, proof.id);
        let guard = self.records.replay_guard(name.as_bytes(), expires);
        let guard = guard
            .issued(Some(proof.made), leeway)
            .with_grace(Some(self.window.as_secs_f64()));

        guard.spend(request).await.map_err(|refusal| {
            self.shares.give_back(holder, span_end);
            match refusal.reason {
                Reason::Replayed => Reason::ReplayedProof.because("the DPoP proof has been used"),
                _ => refusal,
            }
        })
    }

    /// The end of the record of a proof that `expires` then, rounded up to a whole span.
    fn span_end(&self, expires: f64) -> u64 {
        let longest_life = (self.window.as_secs().saturating_mul(2)).saturating_add(MARGIN);
        let span = longest_life.div_ceil(SPANS);
        let end = (expires as u64).saturating_add(MARGIN);
        end.div_ceil(span).saturating_mul(span)
    }
}

/// How many records each caller holds. It has no more entries than twice the records that it counts.
#[derive(Default)]
struct Shares {
    /// By the Unix second after which all of a span's records have ended.
    spans: Mutex<BTreeMap<u64, Span>>,
    hasher: RandomState,
}

#[derive(Default)]
struct Span {
    total: usize,
    held: HashMap<u64, usize>,
}

/// The hashes that a caller is counted under.
#[derive(Clone, Copy)]
struct Holder {
    principal: u64,
    tenant: Option<u64>,
}

impl Holder {
    fn keys(self) -> impl Iterator<Item = u64> {
        self.tenant.into_iter().chain([self.principal])
    }
}

impl Shares {
    fn holder(&self, auth: &str, principal: &str, tenant: &Option<String>) -> Holder {
        Holder {
            principal: self.hasher.hash_one((auth, tenant, Some(principal))),
            tenant: (tenant.is_some()).then(|| self.hasher.hash_one((auth, tenant, None::<&str>))),
        }
    }

    /// Counts one more record through `span_end`, if the holder's share has room for it.
    fn take(&self, holder: Holder, span_end: u64, now: u64, max_entries: usize) -> bool {
        let mut spans = self.spans.lock();
        spans.retain(|end, _| *end >= now);

        let total: usize = spans.values().map(|span| span.total).sum();
        let free = max_entries.saturating_sub(total);
        let held = |key| -> usize { spans.values().filter_map(|span| span.held.get(&key)).sum() };
        if 2 * held(holder.principal) >= free || holder.tenant.is_some_and(|key| held(key) >= free)
        {
            return false;
        }

        let span = spans.entry(span_end).or_default();
        span.total += 1;
        for key in holder.keys() {
            *span.held.entry(key).or_default() += 1;
        }
        true
    }

    fn give_back(&self, holder: Holder, span_end: u64) {
        let mut spans = self.spans.lock();
        let Some(span) = spans.get_mut(&span_end) else {
            return;
        };

        span.total = span.total.saturating_sub(1);
        for key in holder.keys() {
            if let Some(held @ 2..) = span.held.remove(&key) {
                span.held.insert(key, held - 1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of a hundred records a caller gets, in a table of 90.
    fn flood(shares: &Shares, now: u64, caller: impl Fn(u32) -> (String, Option<String>)) -> usize {
        let holders = (0..100)
            .map(caller)
            .map(|(name, tenant)| shares.holder("users", &name, &tenant));
        holders
            .filter(|holder| shares.take(*holder, now + 100, now, 90))
            .count()
    }

    #[test]
    fn a_principal_takes_a_third_of_what_is_free_until_its_records_end() {
        let shares = Shares::default();
        let taken = [("ann", 0), ("bob", 0), ("ann", 100), ("ann", 101)]
            .map(|(name, now)| flood(&shares, now, |_| (name.into(), None)));

        assert_eq!(taken, [30, 20, 0, 30]);
    }

    #[test]
    fn a_tenant_takes_half_however_many_principals_it_has() {
        let shares = Shares::default();
        let taken = ["acme", "other"]
            .map(|tenant| flood(&shares, 0, |n| (n.to_string(), Some(tenant.into()))));

        assert_eq!(taken, [45, 23]);
    }
}
