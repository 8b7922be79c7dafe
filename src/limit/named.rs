//! One `[limit.NAME]`, checked and compiled.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;

use super::allowance::{Allowance, Kind, Outcome, Owner};
use super::memory::Table;
use super::meter::micros;
use crate::config::limit::{self, Tier};
use crate::config::{ConfigError, KeyPath, Loader, Source, join, unknown};
use crate::observe::METRICS;
use crate::outbound::{Stores, find_store};

/// A named limit. Every route that lists it shares its counts.
pub struct Limit {
    pub name: Arc<str>,
    pub config: limit::Limit,
    /// For callers in none of the `tiers`.
    pub base: Allowance,
    pub tiers: BTreeMap<String, Allowance>,
    /// Counts the requests that it refused, or in shadow mode would have.
    pub refused: IntCounter,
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
        check_keys(loader, at, config)?;
        check_exempt_principals(loader, at, config, authenticators)?;

        let store = find_store(loader, at, config.store.as_deref(), stores)?;
        let owner = Owner {
            name,
            config,
            store: if loader.is_offline() { None } else { store },
        };

        let mut tiers = BTreeMap::new();
        for (tier_name, tier) in &config.tiers {
            let at = at.key("tiers").key(tier_name);
            let allowance = Allowance::compile(loader, &at, &owner, Some(tier_name), *tier)?;
            tiers.insert(tier_name.clone(), allowance);
        }

        let base = Tier {
            rate: config.rate,
            burst: config.burst,
            concurrent: config.concurrent,
        };
        let base = Allowance::compile(loader, at, &owner, None, base)?;

        let mode = if config.shadow { "shadow" } else { "enforced" };
        Ok(Arc::new(Self {
            name: name.into(),
            config: config.clone(),
            base,
            tiers,
            refused: METRICS.rate_limited.with_label_values(&[name, mode]),
        }))
    }

    /// Whether it has to wait for authentication.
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
        let per_second = self.config.rate.map_or(0.0, |rate| rate.per_second());

        (!one_caller, many_callers, (per_second * 1e6) as u64)
    }

    pub fn allowances(&self) -> impl Iterator<Item = &Allowance> {
        [&self.base].into_iter().chain(self.tiers.values())
    }

    /// Counts a request against `allowance`, which is one of this limit's.
    pub async fn spend(
        &self,
        allowance: &Allowance,
        key: &[u8],
        now: Duration,
        cost: u32,
    ) -> Outcome {
        allowance
            .spend(key, now, cost, self.config.on_store_error)
            .await
    }

    /// Gives back the memory of keys with nothing left to remember.
    pub fn sweep(&self, now: Duration) {
        for table in self.tables() {
            table.sweep(micros(now));
        }
    }

    /// How many keys its rates hold in memory.
    pub fn keys(&self) -> usize {
        self.tables().map(Table::len).sum()
    }

    fn tables(&self) -> impl Iterator<Item = &Table> {
        self.allowances()
            .filter_map(|allowance| match &allowance.kind {
                Kind::Rate { table, .. } => Some(&**table),
                Kind::Concurrent { .. } => None,
            })
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} by {}", self.base, join(self.config.by.iter(), "+"))
    }
}

fn check_keys(loader: &Loader, at: &KeyPath, config: &limit::Limit) -> Result<(), ConfigError> {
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
    )
}

fn check_exempt_principals<T>(
    loader: &Loader,
    at: &KeyPath,
    config: &limit::Limit,
    authenticators: &BTreeMap<String, T>,
) -> Result<(), ConfigError> {
    for entry in config.exempt_principals.iter() {
        let auth = entry.split(':').next().unwrap_or_default();
        if !authenticators.contains_key(auth) || !entry.contains(':') {
            let known = authenticators.keys().map(String::as_str);
            let message = unknown("authenticator", auth, known);
            let error = loader.error(&at.key("exempt_principals"), message);
            return Err(error.help("write each as \"AUTH:PRINCIPAL\""));
        }
    }
    Ok(())
}
