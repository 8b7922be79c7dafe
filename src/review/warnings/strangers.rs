//! The warning about a route that asks for nothing but a token which anyone can get.

use super::Finding;
use crate::auth::Authenticator;
use crate::config::route::AuthRule;
use crate::policy::Gateway;

pub fn open_issuer(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        let keys = &route.policy.keys;
        let lists_addresses = keys.allow_ips.as_ref().is_some_and(|list| !list.is_empty());
        if lists_addresses || route.policy.first_demand().is_some() {
            continue;
        }

        let passed = keys.auth.as_ref().and_then(|rule| way_in(gateway, rule));
        for auth in passed.into_iter().flatten() {
            findings.extend(auth.facts.open_issuer.as_ref().map(|issuer| Finding {
                subject: auth.name.to_string(),
                at: auth.at().key(issuer.key),
                message: format!(
                    "auth.{} lets {} into \"{}\"",
                    auth.name, issuer.signs_for, route.name
                ),
                help: "`require` a claim that names you, such as `repository_id`, `project_id`, `hd` or `tid`",
            }));
        }
    }
    findings
}

/// The authenticators by which a stranger passes `rule`, if one can. The list is empty where no
/// credential is needed, since strangers are then meant to pass.
fn way_in<'g>(gateway: &'g Gateway, rule: &AuthRule) -> Option<Vec<&'g Authenticator>> {
    match rule {
        AuthRule::Anonymous => Some(Vec::new()),
        AuthRule::Named(name) => {
            let auth = gateway.authenticators.get(name)?;
            let keeps_to_tenant = !auth.config.common().tenant_match.is_empty();
            (auth.facts.open_issuer.is_some() && !keeps_to_tenant).then(|| vec![&**auth])
        }
        AuthRule::All(rules) => {
            let ways: Option<Vec<_>> = rules.iter().map(|rule| way_in(gateway, rule)).collect();
            Some(ways?.concat())
        }
        AuthRule::Any(rules) => {
            let ways = Vec::from_iter(rules.iter().filter_map(|rule| way_in(gateway, rule)));
            if ways.iter().any(Vec::is_empty) {
                return Some(Vec::new());
            }
            (!ways.is_empty()).then(|| ways.concat())
        }
    }
}
