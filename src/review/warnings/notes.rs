//! Notes: advice on a config that may well be right. A note never fails `check --strict`.
//!
//! A kind of note is one function, and one line in [`NOTES`].

use super::{Check, Finding, advice};
use crate::config::KeyPath;
use crate::config::route::Errors;
use crate::policy::Gateway;

/// Each kind of note, by the name that acknowledges it.
pub const NOTES: &[(&str, Check)] = &[
    ("errors-not-inherited", errors_not_inherited),
    ("ip-limit-dropped", advice::ip_limit_dropped),
    ("demand-lifted", advice::demand_lifted),
    ("short-timeout", advice::short_timeout),
    ("include-matches-nothing", advice::include_matches_nothing),
];

/// An `errors` table replaces the inherited one whole, so a key that it leaves out goes back to
/// its default.
fn errors_not_inherited(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();

    for (name, keys) in &gateway.config.policy {
        if keys.errors.is_some() {
            let at = KeyPath::top("policy").key(name).key("errors");
            let subject = format!("policy.{name}");
            findings.extend(dropped_keys(gateway, subject, at, gateway.defaults.errors));
        }
    }

    for route in gateway.routes().iter() {
        let at = route.at.key("errors");
        if route.policy.at("errors").as_ref() == Some(&at) {
            let inherited = route.policy.inherited_errors;
            findings.extend(dropped_keys(gateway, route.name.clone(), at, inherited));
        }
    }
    findings
}

/// A finding if the table at `at` leaves out a key that `inherited` sets. Dropping `reasons` only
/// tells clients less, so it is not noted.
fn dropped_keys(
    gateway: &Gateway,
    subject: String,
    at: KeyPath,
    inherited: Errors,
) -> Option<Finding> {
    let default = Errors::default();
    let mut dropped = Vec::new();
    for (key, is_inherited) in [
        ("format", inherited.format != default.format),
        ("upstream", inherited.upstream != default.upstream),
    ] {
        if is_inherited && !gateway.document().has(&at.key(key)) {
            dropped.push(format!("`{key}`"));
        }
    }

    if dropped.is_empty() {
        return None;
    }
    Some(Finding {
        subject,
        at,
        message: format!(
            "this `errors` table drops the inherited {}",
            dropped.join(" and ")
        ),
        help: "a table replaces the inherited one whole: repeat here what should stay",
    })
}
