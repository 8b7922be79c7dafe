//! Holds a policy's `cost` to its limits.

use std::sync::Arc;

use super::compiled::Policy;
use super::gateway::Gateway;
use crate::config::route::PolicyConfig;
use crate::config::{ConfigError, KeyPath, Loader, ShortOrTable};
use crate::limit::{Kind, Limit};

impl Policy {
    pub(super) fn check_cost(
        &self,
        loader: &Loader,
        gateway: &Gateway,
        keys: &PolicyConfig,
        limits: &[Arc<Limit>],
    ) -> Result<(), ConfigError> {
        let Some(cost) = &keys.cost else {
            return Ok(());
        };
        let at = self.key_path("cost");

        // An inherited table may be meant for other routes' limits, and a mistake may hide a list.
        let must_be_listed = at.is_within(&KeyPath::top("route")) && loader.mistakes.is_empty();
        for name in cost.table().into_iter().flat_map(|costs| costs.keys()) {
            let (at, all) = (at.key(name), &gateway.limits);
            let limit = loader.find(&at, "limit", name, all)?;
            loader.ensure(
                limit.config.concurrent.is_none(),
                &at,
                format!("`{name}` counts requests in flight, whatever they cost"),
            )?;
            loader.ensure(
                !must_be_listed || limits.iter().any(|listed| listed.name == limit.name),
                &at,
                format!("`{name}` is not among this route's `limits`"),
            )?;
        }

        // A limit with a `charge` may go into debt.
        for limit in limits.iter().filter(|limit| limit.charge().is_none()) {
            let (name, due) = (&limit.name, u64::from(keys.cost_of(&limit.name)));
            let affordable = limit.allowances().all(|allowance| {
                matches!(allowance.kind, Kind::Concurrent { .. }) || due <= allowance.capacity()
            });
            if !affordable {
                let message = format!("this cost is more than `{name}` ever allows at once");
                let error = loader.error(&at, message);
                return Err(match cost {
                    ShortOrTable::Short(_) if limits.len() > 1 => error.help(format!(
                        "if it is meant for one limit, write cost = {{ NAME = {due} }}"
                    )),
                    _ => error,
                });
            }
        }
        Ok(())
    }
}
