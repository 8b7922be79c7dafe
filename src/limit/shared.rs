//! Usage by key in a store that several gateways share.

use std::sync::{Arc, LazyLock};

use quick_cache::sync::Cache;
use redis::Script;

use super::meter::{Meter, Usage, Verdict};
use crate::config::limit::Algorithm;
use crate::outbound::Store;

pub(super) const SCRIPT: &str = include_str!("spend.lua");
const MAX_EXHAUSTED: usize = 50_000;

pub struct Shared {
    store: Arc<Store>,
    meter: Meter,
    scope: String,
    /// The last usage seen of keys with no room, on the local clock. Other gateways can only add to
    /// it, so while it has no room there is no need to ask.
    exhausted: Cache<u64, Usage>,
}

/// What the script returns.
pub(super) type Reply = (bool, f64, f64, f64);

impl Shared {
    pub fn new(store: Arc<Store>, name: &str, meter: Meter) -> Self {
        // A stored usage means something only under the algorithm and period that wrote it.
        let (kind, count, period, ..) = arguments(&meter, 0);
        let scope = format!("limit:{name}:{kind}{count}-{}", period / 1000);
        Self {
            store,
            meter,
            scope,
            exhausted: Cache::new(MAX_EXHAUSTED),
        }
    }

    pub async fn spend(
        &self,
        key: &[u8],
        hash: u64,
        now: f64,
        cost: u32,
    ) -> Result<Verdict, String> {
        static SPEND: LazyLock<Script> = LazyLock::new(|| Script::new(SCRIPT));
        if let Some(refused) = self.known_refusal(hash, now, cost) {
            return Ok(refused);
        }
        let reply = self
            .store
            .run_script(
                &SPEND,
                &self.store.key(&self.scope, key),
                arguments(&self.meter, cost),
            )
            .await?;
        let (usage, verdict) = read(&self.meter, reply, now, cost);
        if !verdict.wait.is_zero() {
            self.exhausted.insert(hash, usage);
        }
        Ok(verdict)
    }

    pub fn known_refusal(&self, hash: u64, now: f64, cost: u32) -> Option<Verdict> {
        self.exhausted
            .get(&hash)
            .map(|usage| self.meter.peek(usage, now, cost))
            .filter(|verdict| !verdict.allowed)
    }
}

pub(super) fn arguments(meter: &Meter, cost: u32) -> (&'static str, u32, u64, u32, u32) {
    let kind = if meter.algorithm == Algorithm::SlidingWindow {
        "w"
    } else {
        "b"
    };
    (
        kind,
        meter.rate.count,
        meter.period() as u64,
        meter.capacity,
        cost,
    )
}

pub(super) fn read(
    meter: &Meter,
    (allowed, elapsed, used, previous): Reply,
    now: f64,
    cost: u32,
) -> (Usage, Verdict) {
    let usage = Usage {
        at: now - elapsed,
        used,
        previous,
    };
    (usage, meter.verdict(usage, now, cost, allowed))
}
