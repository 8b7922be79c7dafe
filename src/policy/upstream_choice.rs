//! The `upstream` key: one upstream, a choice by a source, or a split by weight.
//!
//! The choice is made after every check, so no check can depend on it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::exchange::Exchange;
use crate::base::sha256;
use crate::config::route::UpstreamTable;
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable, Source, join};
use crate::envelope::{Reason, Refusal, quote};
use crate::request::Extracted;
use crate::upstream::Upstream;

/// How a route's requests get their upstream.
pub enum UpstreamChoice {
    One(Arc<Upstream>),
    BySource(BySource),
    Split(Split),
}

/// `{ by, choices, default }`, and `{ by_tenant, default }`, which is the same by `tenant`.
pub struct BySource {
    pub source: Source,
    pub choices: BTreeMap<String, Arc<Upstream>>,
    pub default: Option<Arc<Upstream>>,
}

/// `{ split, sticky }`.
pub struct Split {
    /// The heaviest first. Some weight is above zero.
    pub shares: Vec<(Arc<Upstream>, u32)>,
    pub sticky: Option<Source>,
    turn: AtomicU64,
}

impl UpstreamChoice {
    pub(super) fn compile(
        loader: &Loader,
        at: &KeyPath,
        config: &ShortOrTable<String, UpstreamTable>,
        upstreams: &BTreeMap<String, Arc<Upstream>>,
    ) -> Result<Self, ConfigError> {
        let find = |name: &String| loader.find(at, "upstream", name, upstreams).cloned();
        let table = match config {
            ShortOrTable::Short(name) => return find(name).map(Self::One),
            ShortOrTable::Table(table) => table,
        };
        let UpstreamTable {
            by_tenant,
            by,
            choices,
            default,
            split,
            sticky,
        } = table;

        let (source, named) = match (by_tenant, by, choices, split, sticky) {
            (Some(named), None, None, None, None) => (Source::Tenant, named),
            (None, Some(source), Some(named), None, None) => (source.clone(), named),
            (None, None, None, Some(weights), _) if default.is_none() => {
                let mut shares = Vec::new();
                for (name, weight) in weights {
                    shares.push((find(name)?, *weight));
                }
                return Split::compile(loader, at, shares, sticky.clone()).map(Self::Split);
            }
            _ => {
                let help =
                    "write { by, choices, default }, { by_tenant, default } or { split, sticky }";
                let message = "these keys are not one way to choose an upstream";
                return Err(loader.error(at, message).help(help));
            }
        };

        let mut choices = BTreeMap::new();
        for (value, name) in named {
            choices.insert(value.clone(), find(name)?);
        }
        Ok(Self::BySource(BySource {
            source,
            choices,
            default: default.as_ref().map(find).transpose()?,
        }))
    }

    /// What the choice reads of a request.
    pub fn source(&self) -> Option<&Source> {
        match self {
            Self::One(_) => None,
            Self::BySource(by) => Some(&by.source),
            Self::Split(split) => split.sticky.as_ref(),
        }
    }

    /// Every upstream that the key names.
    pub fn named(&self) -> Vec<&Arc<Upstream>> {
        match self {
            Self::One(upstream) => vec![upstream],
            Self::BySource(by) => by.choices.values().chain(&by.default).collect(),
            Self::Split(split) => split.shares.iter().map(|(upstream, _)| upstream).collect(),
        }
    }

    pub(super) fn choose(&self, exchange: &Exchange) -> Result<&Upstream, Refusal> {
        match self {
            Self::One(upstream) => Ok(upstream),
            Self::BySource(by) => by.choose(exchange),
            Self::Split(split) => split.choose(exchange).ok_or_else(no_upstream),
        }
    }

    /// The upstream that a request will get, as far as can be told without reading its body or
    /// taking a turn. Where that is not enough, the default or the heaviest.
    pub(super) fn foresee(&self, exchange: &Exchange) -> Option<&Upstream> {
        let is_known = self.source().is_some_and(|source| !source.is_in_body());
        match self {
            Self::BySource(by) if !is_known => by.default.as_deref(),
            Self::Split(split) if !is_known => split.live().next().map(|(upstream, _)| upstream),
            _ => self.choose(exchange).ok(),
        }
    }

    /// Why the request got its upstream, for `explain`.
    pub(super) fn explain(&self, exchange: &Exchange, chosen: &Upstream) -> String {
        let name = &chosen.name;
        match self {
            Self::One(_) => name.clone(),
            Self::BySource(by) => match exchange.read(&by.source).one() {
                // Any other value is the client's own text, and may be a credential.
                Some(value) if by.choices.contains_key(&*value) => {
                    format!("{name}, as {} is {}", by.source, quote(&value))
                }
                _ => format!("{name}, as {} is none of the choices", by.source),
            },
            Self::Split(_) => format!("{name}, of {self}"),
        }
    }
}

pub fn no_upstream() -> Refusal {
    Reason::NoRoute.because("no upstream serves this request")
}

impl BySource {
    fn choose(&self, exchange: &Exchange) -> Result<&Upstream, Refusal> {
        let chosen = match exchange.read(&self.source) {
            Extracted::One(value) => self.choices.get(&*value),
            Extracted::Unclear if self.source.is_sent() => {
                let detail = format!("The request has more than one value for {}", self.source);
                return Err(Reason::AmbiguousValue.because(detail));
            }
            Extracted::Unclear | Extracted::Absent => None,
        };

        match chosen.or(self.default.as_ref()) {
            Some(upstream) => Ok(upstream),
            None if self.source == Source::Tenant => {
                Err(Reason::TenantNotListed.because("no upstream serves this tenant"))
            }
            None => Err(no_upstream()),
        }
    }
}

impl Split {
    fn compile(
        loader: &Loader,
        at: &KeyPath,
        mut shares: Vec<(Arc<Upstream>, u32)>,
        sticky: Option<Source>,
    ) -> Result<Self, ConfigError> {
        if shares.iter().all(|(_, weight)| *weight == 0) {
            return Err(loader
                .error(at, "this split gives no upstream any requests")
                .help("give each a weight, as in { split = { api = 90, canary = 10 } }"));
        }

        shares.sort_by_key(|(_, weight)| Reverse(*weight));
        Ok(Self {
            shares,
            sticky,
            turn: AtomicU64::new(0),
        })
    }

    /// The upstreams that get any requests, with their weights.
    pub fn live(&self) -> impl Iterator<Item = (&Upstream, u32)> {
        let live = self.shares.iter().filter(|(_, weight)| *weight > 0);
        live.map(|(upstream, weight)| (&**upstream, *weight))
    }

    /// The client's address stands in for a missing value, as it does for an upstream's `hash`.
    fn choose(&self, exchange: &Exchange) -> Option<&Upstream> {
        let Some(source) = &self.sticky else {
            return self.by_turn();
        };
        let value = exchange.read(source).one();
        self.by_key(value.as_deref().unwrap_or(&exchange.request.client.text))
    }

    /// Steps of the golden ratio fill a circle evenly. So any run of requests is split nearly by
    /// the weights, and no upstream gets its share in one burst.
    fn by_turn(&self) -> Option<&Upstream> {
        const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;

        let angle = self.turn.fetch_add(GOLDEN_STEP, Relaxed);
        let total: u128 = self.live().map(|(_, weight)| u128::from(weight)).sum();
        let point = (u128::from(angle) * total) >> 64;

        let mut end_of_share = 0;
        for (upstream, weight) in self.live() {
            end_of_share += u128::from(weight);
            if point < end_of_share {
                return Some(upstream);
            }
        }
        None
    }

    /// Weighted rendezvous hashing: raising one weight moves callers only to that upstream.
    fn by_key(&self, key: &str) -> Option<&Upstream> {
        let scores = self.live().map(|(upstream, weight)| {
            let score = f64::from(weight) / -draw(&upstream.name, key).ln();
            (upstream, score)
        });
        let (best, _) = scores.max_by(|(_, a), (_, b)| a.total_cmp(b))?;
        Some(best)
    }
}

/// An upstream's lot for a key, spread evenly from 0 to 1. It comes of these two alone, so every
/// gateway of any version draws alike.
fn draw(upstream: &str, key: &str) -> f64 {
    let [a, b, c, d, ..] = sha256(format!("{upstream}:{key}").as_bytes());
    f64::from(u32::from_be_bytes([a, b, c, d])) / (f64::from(u32::MAX) + 1.0)
}

impl fmt::Display for UpstreamChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::One(upstream) => f.write_str(&upstream.name),
            Self::BySource(by) => write!(f, "by {}", by.source),
            Self::Split(split) => {
                let shares = split.shares.iter();
                let shares = shares.map(|(upstream, weight)| format!("{} {weight}", upstream.name));
                f.write_str(&join(shares, " : "))?;
                match &split.sticky {
                    Some(source) => write!(f, ", sticky by {source}"),
                    None => Ok(()),
                }
            }
        }
    }
}
