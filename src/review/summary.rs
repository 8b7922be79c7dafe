//! A route in one row, as `check` and the status page list it.

use crate::config::{ShortOrTable, join};
use crate::policy::Route;

pub const COLUMNS: [&str; 5] = ["route", "auth", "needs", "limits", "upstream"];

/// A route's cell for each of [`COLUMNS`].
pub fn summarise(route: &Route) -> Vec<String> {
    let policy = &route.policy;
    let keys = &policy.keys;

    let mut auth = join(&keys.auth, "");
    if policy.is_shadow() {
        auth += " (shadow: open)";
    }

    let mut needs = Vec::new();
    for (what, list, conjunction) in [
        ("role", &keys.roles, " or "),
        ("scope", &keys.scopes, " and "),
        ("tenant", &keys.tenants, " or "),
    ] {
        if let Some(list) = list
            && !list.is_empty()
        {
            needs.push(format!("{what} {}", list.join(conjunction)));
        }
    }
    if let Some(ShortOrTable::Table(rule)) = &keys.tenant_match {
        needs.push(format!("tenant = {}", join(rule.value.iter(), ", ")));
    }

    let costs = keys.cost.as_ref().and_then(ShortOrTable::table);
    let limits = policy
        .early_limits
        .iter()
        .chain(&policy.late_limits)
        .map(
            |limit| match costs.and_then(|costs| costs.get(&*limit.name)) {
                Some(cost) => format!("{} {} (cost {cost})", limit.name, limit.base),
                None => format!("{} {}", limit.name, limit.base),
            },
        );
    let mut upstream = match (&policy.fixed_response, &keys.rewrite) {
        (Some(reply), _) => format!("responds {}", reply.status.as_u16()),
        (None, Some(rewrite)) => format!("{}, as {rewrite}", join(&policy.upstream, "")),
        (None, None) => join(&policy.upstream, ""),
    };
    if keys.identity_token == Some(true)
        && policy.upstream.is_some()
        && !policy.authenticators.is_empty()
    {
        upstream += ", with an identity token";
    }

    vec![
        route.name.clone(),
        auth,
        needs.join("; "),
        join(limits, ", "),
        upstream,
    ]
}
