//! Records of used tokens, kept until the tokens expire. A full table refuses rather than forgets.

mod graces;
mod records;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use self::graces::Graces;
use self::records::{Id, Records, TableFull, Use};
use super::setup::Setup;
use crate::base::clock::Now;
use crate::base::sha256;
use crate::config::{ConfigError, ShortOrTable};
use crate::envelope::{Reason, Refusal};
use crate::outbound::Store;
use crate::request::{RequestContext, StepResult};
use crate::state::{Age, StateDir, UsedToken, Verdict};

/// Records outlast their tokens by this many seconds, for clocks that differ or step back.
pub(super) const MARGIN: u64 = 30;
const DEFAULT_MAX_ENTRIES: usize = 1_000_000;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SingleUseConfig {
    /// Default: `server.state_dir`, or without one this process's memory.
    pub store: Option<String>,
    /// Unexpired records held in memory. Default: 1,000,000.
    pub max_entries: Option<NonZeroUsize>,
}

/// Where one authenticator keeps its records.
pub struct SingleUse {
    auth: Arc<str>,
    /// `None` also when offline, where no store is asked.
    store: Option<Arc<Store>>,
    /// Holds the records in memory for later processes. `None` also when offline.
    state: Option<Arc<StateDir>>,
    max_entries: usize,
    /// Outlives a reload, whatever else of the authenticator changes.
    records: Arc<Records>,
    /// Outlives a reload too, and with `state` a restart.
    graces: Arc<Graces>,
}

/// The right to use a token once.
pub struct ReplayGuard {
    table: Arc<SingleUse>,
    id: Id,
    /// When its record may be forgotten, in Unix seconds.
    until: u64,
    age: Age,
    /// The seconds of `until` that come from the config.
    grace: Option<i64>,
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

        let store = setup.store(&setup.at.key("single_use"), config.store.as_deref())?;
        let state = StateDir::of(setup.loader).filter(|_| !setup.loader.is_offline());
        let graces = setup
            .loader
            .keep(&setup.name, || Graces::new(setup.name.clone()));
        if let Some(state) = &state {
            state.register(graces.clone());
        }

        Ok(Some(Arc::new(Self {
            auth: setup.name.clone(),
            store: if setup.loader.is_offline() {
                None
            } else {
                store
            },
            state,
            max_entries: config.max_entries.map_or(DEFAULT_MAX_ENTRIES, Into::into),
            records: setup.loader.keep(&setup.name, Records::default),
            graces,
        })))
    }

    /// The guard of a verified token. Nothing is recorded until it is spent.
    pub fn replay_guard(self: &Arc<Self>, token: &[u8], expires: f64) -> ReplayGuard {
        let digest = sha256(token);
        ReplayGuard {
            table: self.clone(),
            id: std::array::from_fn(|index| digest[index]),
            until: (expires as u64).saturating_add(MARGIN),
            age: Age::Expiring,
            grace: None,
        }
    }
}

impl ReplayGuard {
    /// For a token whose signature covers the time `at` that it was made, and which is accepted up
    /// to `leeway` before that. If records are ever lost, this shows that a new token was not among
    /// them. Otherwise only its expiry can.
    pub fn issued(mut self, at: Option<f64>, leeway: Duration) -> Self {
        self.age = at.map_or(Age::Expiring, |at| Age::Issued {
            at: at as i64,
            leeway: leeway.as_secs() as i64,
        });
        self
    }

    /// For a token that expires so many `seconds` after a time that it states, by a setting that a
    /// later config may raise.
    pub fn with_grace(mut self, seconds: Option<f64>) -> Self {
        self.grace = seconds.map(|seconds| seconds as i64);
        self
    }

    /// For a token that states no time at all. If records are ever lost, nothing shows that it was
    /// not among them, until they would all have ended.
    pub fn timeless(mut self) -> Self {
        self.age = Age::Unknown;
        self
    }

    /// Uses the token up. Of any number of requests that carry it, one passes.
    pub async fn spend(&self, request: &RequestContext<'_>) -> Result<(), Refusal> {
        let verdict = self.record_and_judge(request).await;
        verdict.map_err(|refusal| refusal.by(&self.table.auth))
    }

    async fn record_and_judge(&self, request: &RequestContext<'_>) -> Result<(), Refusal> {
        let graces = &self.table.graces;
        let issued = match self.age {
            Age::Issued { at, .. } => Some(at),
            Age::Expiring | Age::Unknown => None,
        };
        if let Some(grace) = self.grace {
            graces.note(grace, self.signed_until(), issued);
        }

        let this_use = match &self.table.store {
            Some(store) => self.record_in_store(store, request.now).await?,
            None => match (self.record_in_memory(request)?, &self.table.state) {
                (Use::First, Some(state)) => self.record_in_state(state).await?,
                (this_use, _) => this_use,
            },
        };
        Reason::Replayed.unless(this_use == Use::First, "the token has been used")?;

        let now = Now::read().unix.as_secs();
        let may_have_ended =
            |grace| graces.may_have_ended(grace, self.signed_until(), issued, now as i64);
        Reason::Replayed.unless(
            !self.grace.is_some_and(may_have_ended),
            "the token may have been used while the config gave it a shorter life",
        )?;

        // A slow upload must not carry a token past the life of its record.
        let in_time = request.dry_run.is_some() || now < self.until;
        Reason::Expired.unless(in_time, "the token expired during the upload")
    }

    /// As SQLite's numbers are.
    fn signed_until(&self) -> i64 {
        self.until.try_into().unwrap_or(i64::MAX)
    }

    /// The key and its value are a stored format.
    async fn record_in_store(&self, store: &Store, now: Now) -> Result<Use, Refusal> {
        let key = store.key(&format!("used:{}", self.table.auth), &self.id);
        let seconds_left = self.until.saturating_sub(now.unix.as_secs());

        let mut set_if_absent = redis::cmd("SET");
        set_if_absent.arg(key).arg(1).arg("NX");
        set_if_absent
            .arg("EX")
            .arg(seconds_left.clamp(1, u32::MAX.into()));

        match store.query(&set_if_absent).await {
            Ok(true) => Ok(Use::First),
            Ok(false) => Ok(Use::Repeated),
            Err(error) => Err(Reason::StoreUnavailable.because(error.to_string())),
        }
    }

    /// The digest is a stored format.
    async fn record_in_state(&self, state: &StateDir) -> Result<Use, Refusal> {
        let digest = sha256(&[self.table.auth.as_bytes(), &self.id].concat());
        let token = UsedToken {
            id: std::array::from_fn(|index| digest[index]),
            until: self.signed_until(),
            age: self.age,
        };

        match state.spend(token).await {
            Ok(Verdict::First) => Ok(Use::First),
            Ok(Verdict::Repeated) => Ok(Use::Repeated),
            Ok(Verdict::Unknown) => {
                let detail = "the token may have been used before the state file was lost";
                Err(Reason::Replayed.because(detail))
            }
            Err(error) => {
                // It admitted nobody, so its holder may try again.
                self.table.records.forget(self.id);
                Err(Reason::StoreUnavailable.because(format!("the state folder: {error}")))
            }
        }
    }

    fn record_in_memory(&self, request: &RequestContext<'_>) -> Result<Use, Refusal> {
        request.trace("single_use", StepResult::LeftOut, || {
            let text = "earlier uses in a running gateway are not known here";
            (text.into(), None)
        });

        let SingleUse {
            records,
            max_entries,
            ..
        } = &*self.table;
        records
            .record(
                self.id,
                self.until,
                request.now.unix.as_secs(),
                *max_entries,
            )
            .map_err(|full: TableFull| Reason::SingleUseFull.because(full.to_string()))
    }
}
