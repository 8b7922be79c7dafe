//! The warning about a route on which one authenticator may admit a token that another refuses.
//!
//! A provider answers introspection for its JWTs too. So where a list has both methods, a check
//! that only one of them makes keeps nobody out.

use std::sync::Arc;

use super::Finding;
use crate::auth::{Authenticator, TokenFacts};
use crate::config::route::AuthRule;
use crate::policy::Gateway;

pub fn weaker_alternative(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        let mut lists = Vec::new();
        if let Some(rule) = &route.policy.keys.auth {
            gather_lists(gateway, rule, &mut lists);
        }

        for list in &lists {
            let pairs = list
                .iter()
                .flat_map(|strict| list.iter().map(move |weak| (strict, weak)));
            findings.extend(pairs.filter_map(|(strict, weak)| compare(strict, weak, &route.name)));
        }
    }
    findings
}

/// Adds each list of alternatives in `rule`. Returns the authenticators that pass `rule` alone.
fn gather_lists<'g>(
    gateway: &'g Gateway,
    rule: &AuthRule,
    lists: &mut Vec<Vec<&'g Authenticator>>,
) -> Vec<&'g Authenticator> {
    match rule {
        AuthRule::Anonymous => Vec::new(),
        AuthRule::Named(name) => Vec::from_iter(gateway.authenticators.get(name).map(Arc::as_ref)),
        AuthRule::All(rules) => {
            for rule in rules {
                gather_lists(gateway, rule, lists);
            }
            Vec::new()
        }
        AuthRule::Any(rules) => {
            let mut list = Vec::new();
            for rule in rules {
                list.extend(gather_lists(gateway, rule, lists));
            }
            lists.push(list.clone());
            list
        }
    }
}

fn compare(strict: &Authenticator, weak: &Authenticator, route: &str) -> Option<Finding> {
    let (ours, theirs) = (strict.facts.tokens.as_ref()?, weak.facts.tokens.as_ref()?);
    let sources = weak.method.sources();
    let shares_a_source = strict
        .method
        .sources()
        .iter()
        .any(|own| sources.contains(own));
    if !shares_a_source || !may_take_tokens_of(theirs, ours) {
        return None;
    }

    let skipped = ours
        .checks
        .iter()
        .find(|key| !theirs.checks.contains(key))?;
    Some(Finding {
        subject: weak.name.to_string(),
        at: weak.at(),
        message: format!(
            "on \"{route}\", auth.{} may admit a token that the `{skipped}` of auth.{} refuses",
            weak.name, strict.name
        ),
        help: "`require` a claim that only its own tokens have, or give both the same `binding`",
    })
}

fn may_take_tokens_of(one: &TokenFacts, other: &TokenFacts) -> bool {
    let may_share_issuer = one.issuers.is_empty()
        || other.issuers.is_empty()
        || one
            .issuers
            .iter()
            .any(|issuer| other.issuers.contains(issuer));

    one.asks_provider != other.asks_provider && may_share_issuer && !one.requires_claims
}
