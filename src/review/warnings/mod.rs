//! What loads, but is probably not what the operator meant.
//!
//! A kind of warning is one function, and one line in [`CHECKS`]. The auth methods bring their own.
//! Milder advice is in `notes`.

mod advice;
mod alternatives;
mod header_edits;
mod notes;
mod openapi;
mod routes;
mod server;
mod strangers;
mod unused;
mod unworkable;

use std::collections::{BTreeMap, BTreeSet};

pub use self::server::EXPIRY_NOTICE;
use crate::auth::{AuthConfig, RouteFacts, Warning};
use crate::config::{ConfigError, KeyPath, Source, unknown};
use crate::policy::Gateway;

/// Finds every warning of one kind.
type Check = fn(&Gateway) -> Vec<Finding>;

/// Each kind of warning, by the name that acknowledges it.
const CHECKS: &[(&str, Check)] = &[
    ("method-falls-open", routes::method_falls_open),
    ("open-issuer", strangers::open_issuer),
    ("weaker-alternative", alternatives::weaker_alternative),
    ("cookie-no-csrf", routes::cookie_without_csrf),
    ("basic-no-csrf", routes::basic_without_csrf),
    ("basic-plain-http", routes::basic_over_plain_http),
    ("trusts-every-proxy", server::trusts_every_proxy),
    ("public-admin", server::public_admin),
    ("certificate-expiry", server::certificate_expiry),
    ("padded-secret", server::padded_secrets),
    ("otel-variable", server::unheeded_variables),
    ("unused", unused::sections),
    ("shadow", routes::shadow),
    ("empty-list", routes::empty_list),
    ("misspelt-keyword", routes::misspelt_keyword),
    ("no-roles", unworkable::no_roles),
    ("no-scopes", unworkable::no_scopes),
    ("no-tenant", unworkable::no_tenant),
    ("no-address", unworkable::no_address),
    ("no-limit-key", unworkable::limit_without_key),
    ("no-tier", unworkable::limit_without_tier),
    ("no-upstream-key", unworkable::upstream_without_key),
    ("nothing-to-forward", unworkable::nothing_to_forward),
    ("idle-header-edit", header_edits::idle_header_edit),
    ("operation-no-route", openapi::operation_without_route),
    ("weaker-than-operation", openapi::weaker_than_operation),
];

/// By "kind:subject", which is also how one is acknowledged.
pub type Warnings = BTreeMap<String, ConfigError>;

/// What `check` has to say of a config that loads, less what is acknowledged.
pub struct Remarks {
    pub warnings: Warnings,
    /// Advice, which does not fail `--strict`.
    pub notes: Warnings,
}

/// One warning or note, but for its kind.
struct Finding {
    /// What it is about, such as a route's name.
    subject: String,
    at: KeyPath,
    message: String,
    help: &'static str,
}

/// Acknowledging an unknown kind is an error.
pub fn find(gateway: &Gateway) -> Result<Remarks, ConfigError> {
    Ok(Remarks {
        warnings: gather(gateway, from_auth_methods(gateway), CHECKS)?,
        notes: gather(gateway, Vec::new(), notes::NOTES)?,
    })
}

/// `findings` and those of `checks`, less the ones that are acknowledged.
fn gather(
    gateway: &Gateway,
    mut findings: Vec<(&'static str, Finding)>,
    checks: &[(&'static str, Check)],
) -> Result<Warnings, ConfigError> {
    for &(kind, check) in checks {
        findings.extend(check(gateway).into_iter().map(|finding| (kind, finding)));
    }

    // Of several findings of one kind about one subject, the first is shown.
    let mut warnings = Warnings::new();
    for (kind, finding) in findings {
        let Finding {
            subject,
            at,
            message,
            help,
        } = finding;
        warnings
            .entry(format!("{kind}:{subject}"))
            .or_insert_with(|| gateway.document().error(&at, message).help(help));
    }

    drop_acknowledged(gateway, &mut warnings)?;
    Ok(warnings)
}

/// What the auth methods say of the routes that take them, and of their own settings.
fn from_auth_methods(gateway: &Gateway) -> Vec<(&'static str, Finding)> {
    let mut findings = Vec::new();
    let mut pass_on = |subject: &str, warning: &Warning| {
        let finding = Finding {
            subject: subject.into(),
            at: warning.at.clone(),
            message: warning.message.clone(),
            help: warning.help,
        };
        findings.push((warning.kind, finding));
    };

    for route in gateway.routes().iter() {
        let mut limits = route.policy.early_limits.iter().map(|limit| &limit.config);
        let facts = RouteFacts {
            name: &route.name,
            at: &route.at.key("match"),
            limited_by_ip: limits.any(|limit| !limit.shadow && limit.by.contains(&Source::Ip)),
        };
        for auth in &route.policy.authenticators {
            if let Some(warning) = auth.method.check_route(&facts) {
                pass_on(&route.name, &warning);
            }
        }
    }

    for (name, auth) in &gateway.authenticators {
        for warning in &auth.facts.warnings {
            pass_on(name, warning);
        }
    }
    findings
}

fn drop_acknowledged(gateway: &Gateway, warnings: &mut Warnings) -> Result<(), ConfigError> {
    let checks = CHECKS.iter().chain(notes::NOTES);
    let mut kinds: BTreeSet<_> = checks.map(|(kind, _)| *kind).collect();
    kinds.extend(AuthConfig::WARNINGS.concat());

    for entry in gateway.config.check.acknowledge.iter() {
        let kind = kind_of(entry);
        if !kinds.contains(kind) {
            let at = KeyPath::top("check").key("acknowledge");
            return Err(gateway
                .document()
                .error(&at, unknown("warning", kind, kinds)));
        }
        warnings.retain(|id, _| id != entry && kind_of(id) != entry);
    }
    Ok(())
}

fn kind_of(id: &str) -> &str {
    id.split_once(':').map_or(id, |(kind, _)| kind)
}
