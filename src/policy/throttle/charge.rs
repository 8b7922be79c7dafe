//! Charges a route's limits what the response says that it cost.
//!
//! A limit is settled as soon as its figures are final. That is before the client has the last of
//! the response, so that its next request meets the charge, on any gateway.

use std::sync::Arc;

use crate::base::headers::HeaderList;
use crate::charge::{CostReader, Statement, Tariff, TooManyPointers};
use crate::limit::Limit;
use crate::policy::exchange::Exchange;
use crate::request::StepResult;

/// What a route has if any of its limits has a `charge`.
pub struct Charging {
    tariff: Arc<Tariff>,
    /// The limit whose figure goes into usage and the log.
    pub(super) billed: Arc<Limit>,
}

impl Charging {
    /// `limits` are in the order in which the route lists them.
    pub fn of(limits: &[Arc<Limit>]) -> Result<Option<Self>, TooManyPointers> {
        let charging = limits.iter().filter(|limit| limit.charge().is_some());
        let Some(billed) = charging.min_by_key(|limit| limit.config.shadow) else {
            return Ok(None);
        };

        let sources = limits.iter().filter_map(|limit| limit.charge()).flatten();
        Ok(Some(Self {
            tariff: Tariff::new(sources)?.into(),
            billed: billed.clone(),
        }))
    }
}

impl Exchange<'_> {
    pub(super) fn route_cost(&self, limit: &Limit) -> u32 {
        self.policy.keys.cost_of(&limit.name)
    }

    /// Whether a response is read for its cost.
    pub fn is_charged_afterwards(&self) -> bool {
        self.policy.charging.is_some()
    }

    /// What the request is charged in the end, if it is served.
    pub fn charged(&self) -> u64 {
        match &self.policy.charging {
            Some(_) if self.ledger.is_waived.get() => 0,
            Some(Charging { billed, .. }) => {
                self.ledger
                    .cost(billed, self.route_cost(billed).into())
                    .amount
            }
            None => self.policy.keys.highest_cost().into(),
        }
    }

    /// Starts to read the response that has this head, if the route charges by it.
    pub fn cost_reader(&self, head: &HeaderList) -> Option<CostReader<'_>> {
        let statement = self.open_statement(None)?;
        Some(CostReader::new(statement, head, self.memory_permit()))
    }

    /// Settles the limits whose figures are final, and waits until their stores have answered.
    pub async fn settle_charges(&self) {
        let Some(statement) = self.ledger.statement.get() else {
            return;
        };

        let mut in_stores = Vec::new();
        for check in &self.ledger.checks {
            let limit = check.limit;
            let awaits_status =
                limit.config.count_statuses.is_some() && !self.ledger.answered.get();
            let is_final = limit
                .charge()
                .is_some_and(|sources| statement.is_final(sources));
            if is_final && !awaits_status {
                in_stores.extend(self.ledger.close(check, || self.present()));
            }
        }
        for task in in_stores {
            let _ = task.await;
        }
    }

    /// For a dry run, whose backend states this cost or none.
    pub fn simulate_charges(&self, stated: Option<u64>) {
        if self.open_statement(stated).is_none() {
            return;
        }

        for check in &self.ledger.checks {
            let limit = check.limit;
            if limit.charge().is_none() || !check.is_open() {
                continue;
            }

            self.ledger.close(check, || self.present());
            self.trace_limit(limit, StepResult::Note, || match stated {
                Some(amount) => format!("charged {amount}, as the response states"),
                None => format!(
                    "charged {} if the response states no cost",
                    self.route_cost(limit)
                ),
            });
        }
    }

    fn open_statement(&self, simulated: Option<u64>) -> Option<&Statement> {
        let tariff = &self.policy.charging.as_ref()?.tariff;
        let open = || Statement::new(tariff.clone(), simulated).into();
        Some(self.ledger.statement.get_or_init(open))
    }
}
