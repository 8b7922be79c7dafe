//! Records of used tokens, kept until the tokens expire. A full table refuses rather than forgets.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Setup, sha256};
use crate::config::{Fault, Form, auth};
use crate::envelope::{Reason, Refusal};
use crate::policy::{Exchange, Mark};
use crate::store::{self, Store};

/// Records outlast their tokens by this many seconds, for clocks that differ or step back.
const MARGIN: u64 = 30;
const FORGOTTEN_PER_USE: usize = 16;

type Id = [u8; 16];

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
pub struct Ticket {
    table: Arc<SingleUse>,
    id: Id,
    until: u64,
}

impl SingleUse {
    pub(super) fn compile(
        setup: &mut Setup,
        config: Option<&Form<bool, auth::SingleUse>>,
    ) -> Result<Option<Arc<Self>>, Fault> {
        let config = match config {
            None | Some(Form::Short(false)) => return Ok(None),
            Some(form) => form.table().cloned().unwrap_or_default(),
        };
        Ok(Some(Arc::new(Self {
            auth: setup.name.clone(),
            store: store::find(
                setup.loader,
                &setup.at.key("single_use"),
                config.store.as_deref(),
                setup.stores,
            )?,
            offline: setup.loader.is_offline(),
            most: config.max_entries.map_or(1_000_000, Into::into),
            used: setup.loader.keep(&setup.name, Mutex::default),
        })))
    }

    pub fn ticket(self: &Arc<Self>, token: &[u8], expires: f64) -> Ticket {
        let digest = sha256(token);
        Ticket {
            table: self.clone(),
            id: std::array::from_fn(|index| digest[index]),
            until: (expires as u64).saturating_add(MARGIN),
        }
    }
}

impl Ticket {
    pub async fn spend(&self, exchange: &Exchange<'_>) -> Result<(), Refusal> {
        let (table, now) = (&self.table, exchange.now.unix.as_secs());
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
                exchange.note("single_use", Mark::LeftOut, || {
                    (
                        "earlier uses in a running gateway are not known here".into(),
                        None,
                    )
                });
                self.spend_in_memory(now)
            }
        };
        // A slow upload must not carry a token past the life of its record.
        let in_time =
            exchange.rehearsal.is_some() || crate::clock::Now::read().unix.as_secs() < self.until;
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
