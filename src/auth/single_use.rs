//! Records of used tokens, kept until the tokens expire. A full table refuses rather than forgets.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::num::NonZeroUsize;
use std::sync::Arc;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;

use super::setup::Setup;
use crate::base::sha256;
use crate::config::{ConfigError, ShortOrTable};
use crate::envelope::{Reason, Refusal};
use crate::outbound::Store;
use crate::request::{RequestContext, StepResult};

/// Records outlast their tokens by this many seconds, for clocks that differ or step back.
const MARGIN: u64 = 30;
const FORGOTTEN_PER_USE: usize = 16;

type Id = [u8; 16];

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SingleUseConfig {
    /// Default: this process's memory.
    pub store: Option<String>,
    /// Unexpired records held in memory. Default: 1,000,000.
    pub max_entries: Option<NonZeroUsize>,
}

pub struct SingleUse {
    auth: Arc<str>,
    store: Option<Arc<Store>>,
    offline: bool,
    most: usize,
    used: Arc<Mutex<Used>>,
}

#[derive(Default)]
struct Used {
    ids: HashSet<Id>,
    by_expiry: BinaryHeap<Reverse<(u64, Id)>>,
    /// The latest end of a record that is gone. If the clock steps back, a token that ends by then may
    /// look current again, and nothing is left to say whether it was used.
    forgotten_through: u64,
}

/// The right to use a token once.
pub struct ReplayGuard {
    table: Arc<SingleUse>,
    id: Id,
    until: u64,
}

impl SingleUse {
    pub fn compile(
        setup: &mut Setup,
        config: Option<&ShortOrTable<bool, SingleUseConfig>>,
    ) -> Result<Option<Arc<Self>>, ConfigError> {
        let config = match config {
            None | Some(ShortOrTable::Short(false)) => return Ok(None),
            Some(form) => form.table().cloned().unwrap_or_default(),
        };
        Ok(Some(Arc::new(Self {
            auth: setup.name.clone(),
            store: setup.store(&setup.at.key("single_use"), config.store.as_deref())?,
            offline: setup.loader.is_offline(),
            most: config.max_entries.map_or(1_000_000, Into::into),
            used: setup.loader.keep(&setup.name, Mutex::default),
        })))
    }

    pub fn replay_guard(self: &Arc<Self>, token: &[u8], expires: f64) -> ReplayGuard {
        let digest = sha256(token);
        ReplayGuard {
            table: self.clone(),
            id: std::array::from_fn(|index| digest[index]),
            until: (expires as u64).saturating_add(MARGIN),
        }
    }
}

impl ReplayGuard {
    pub async fn spend(&self, request: &RequestContext<'_>) -> Result<(), Refusal> {
        let (table, now) = (&self.table, request.now.unix.as_secs());
        let fresh = match &table.store {
            Some(store) if !table.offline => {
                let key = store.key(&format!("used:{}", table.auth), &self.id);
                let seconds = self.until.saturating_sub(now).clamp(1, u32::MAX.into());
                store
                    .query(
                        redis::cmd("SET")
                            .arg(key)
                            .arg(1)
                            .arg("NX")
                            .arg("EX")
                            .arg(seconds),
                    )
                    .await
                    .map_err(|cause| Reason::StoreUnavailable.because(cause))
            }
            _ => {
                request.trace("single_use", StepResult::LeftOut, || {
                    (
                        "earlier uses in a running gateway are not known here".into(),
                        None,
                    )
                });
                self.spend_in_memory(now)
            }
        };
        // A slow upload must not carry a token past the life of its record.
        let in_time = request.dry_run.is_some()
            || crate::base::clock::Now::read().unix.as_secs() < self.until;
        let verdict = fresh
            .and_then(|fresh| Reason::Replayed.unless(fresh, "the token has been used"))
            .and_then(|()| Reason::Expired.unless(in_time, "the token expired during the upload"));
        verdict.map_err(|refusal| refusal.by(&table.auth))
    }

    fn spend_in_memory(&self, now: u64) -> Result<bool, Refusal> {
        let used = &mut *self.table.used.lock();
        for _ in 0..FORGOTTEN_PER_USE {
            let Some(&Reverse((until, id))) = used
                .by_expiry
                .peek()
                .filter(|Reverse((until, _))| *until < now)
            else {
                break;
            };
            used.ids.remove(&id);
            used.forgotten_through = until;
            used.by_expiry.pop();
        }
        if used.ids.contains(&self.id) || self.until <= used.forgotten_through {
            return Ok(false);
        }
        Reason::SingleUseFull.unless(
            used.ids.len() < self.table.most,
            "the table of used tokens is full",
        )?;
        used.by_expiry.push(Reverse((self.until, self.id)));
        Ok(used.ids.insert(self.id))
    }
}
