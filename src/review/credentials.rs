//! The sets of credentials that an `auth` rule admits.

use crate::config::route::AuthRule;

/// Each set of authenticators that satisfies a rule, in the order tried, with the principal last.
pub fn ways(rule: Option<&AuthRule>) -> Vec<Vec<&str>> {
    match rule {
        None => Vec::new(),
        Some(AuthRule::Anonymous) => vec![Vec::new()],
        Some(AuthRule::Named(name)) => vec![vec![name]],
        Some(AuthRule::Any(rules)) => rules.iter().flat_map(|rule| ways(Some(rule))).collect(),
        Some(AuthRule::All(rules)) => rules.iter().fold(vec![Vec::new()], |before, rule| {
            before
                .iter()
                .flat_map(|start| {
                    ways(Some(rule))
                        .into_iter()
                        .map(move |end| [&start[..], &end].concat())
                })
                .collect()
        }),
    }
}
