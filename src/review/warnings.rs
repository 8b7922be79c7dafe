//! What loads, but is probably not what the operator meant.

use std::collections::{BTreeMap, HashSet};

use super::{is_open, witnesses};
use crate::auth::Caution;
use crate::clock::{Now, roughly};
use crate::config::auth::{Auth, Nip98Mode};
use crate::config::{At, Fault, Form, Source, unknown};
use crate::policy::{Gateway, Route};

const KINDS: [&str; 18] = [
    "method-falls-open",
    "nip98-no-ip-limit",
    "cookie-no-csrf",
    "nip98-no-max-age",
    "short-secret",
    "inline-secret",
    "no-audience",
    "trusts-every-proxy",
    "public-admin",
    "certificate-expiry",
    "unused",
    "shadow",
    "no-client-cert",
    "plaintext-database",
    "plaintext-key-set",
    "stray-crl",
    "empty-list",
    "tenant-signed-roles",
];
const EXPIRY_NOTICE: f64 = 30.0 * 86_400.0;

/// By "kind:subject", which is also how one is acknowledged.
pub type Warnings = BTreeMap<String, Fault>;

struct Review<'g> {
    gateway: &'g Gateway,
    found: Warnings,
}

pub fn find(gateway: &Gateway) -> Result<Warnings, Fault> {
    let mut review = Review {
        gateway,
        found: Warnings::new(),
    };
    review.routes();
    review.authenticators();
    review.server();
    review.unused();
    for entry in gateway.config.check.acknowledge.iter() {
        let kind = entry.split(':').next().unwrap_or(entry);
        if !KINDS.contains(&kind) {
            return Err(gateway.document.fault(
                &At::top("check").key("acknowledge"),
                unknown("warning", kind, KINDS),
            ));
        }
        review
            .found
            .retain(|id, _| id != entry && id.split(':').next() != Some(entry));
    }
    Ok(review.found)
}

impl Review<'_> {
    fn warn(&mut self, kind: &str, subject: &str, at: &At, message: String, mend: &str) {
        self.found
            .entry(format!("{kind}:{subject}"))
            .or_insert_with(|| self.gateway.document.fault(at, message).mend(mend));
    }

    fn routes(&mut self) {
        let gateway = self.gateway;
        // Only a public route that is broader than a protected one can catch what that one misses.
        if gateway.routes.iter().any(is_open) {
            let narrow = |route: &&Route| is_open(route) || !route.pattern.methods.is_empty();
            for (host, method, path) in
                witnesses(&gateway.routes.iter().filter(narrow).collect::<Vec<_>>())
            {
                let Some(open) = gateway
                    .find(&host, &method, &path)
                    .ok()
                    .flatten()
                    .filter(|route| is_open(route))
                else {
                    continue;
                };
                let ahead = gateway
                    .candidates(&host, &path)
                    .into_iter()
                    .take_while(|route| !std::ptr::eq(*route, open));
                for route in ahead.filter(|route| {
                    !is_open(route)
                        && (open.pattern.methods.is_empty()
                            || route.pattern.segments != open.pattern.segments)
                }) {
                    let message = format!(
                        "{method} on the path of \"{}\" falls to the public route \"{}\"",
                        route.name, open.name
                    );
                    self.warn(
                        "method-falls-open",
                        &route.name,
                        &route.at.key("match"),
                        message,
                        "drop the methods from this match, or add a route for the others",
                    );
                }
            }
        }
        for route in &gateway.routes {
            let (policy, name, at) = (&route.policy, &route.name, route.at.key("match"));
            if policy.is_shadow() {
                self.warn(
                    "shadow",
                    name,
                    &at,
                    format!("\"{name}\" is in shadow mode, so it is open to anyone"),
                    "remove `shadow` once the log shows no wrongful refusal",
                );
            }
            for (key, list) in [
                ("roles", &policy.keys.roles),
                ("tenants", &policy.keys.tenants),
            ] {
                if list.as_ref().is_some_and(|list| list.is_empty()) && !policy.overrides(key) {
                    self.warn(
                        "empty-list",
                        name,
                        &policy.at(key).unwrap_or_default(),
                        format!("with `{key} = []`, \"{name}\" admits every caller, not none"),
                        "list who may pass, or remove the key",
                    );
                }
            }
            let by_ip = policy
                .early_limits
                .iter()
                .any(|limit| !limit.config.shadow && limit.config.by.contains(&Source::Ip));
            let changes_state = route.pattern.methods.is_empty()
                || route.pattern.methods.iter().any(|verb| !verb.0.is_safe());
            for auth in &policy.authenticators {
                if matches!(auth.config, Auth::Nip98(_)) && !by_ip {
                    self.warn(
                        "nip98-no-ip-limit",
                        name,
                        &at,
                        format!("\"{name}\" takes NIP-98 with no limit by IP, and keys cost nothing to make"),
                        "add a limit with by = \"ip\"",
                    );
                }
                if changes_state
                    && policy.csrf.is_none()
                    && auth
                        .sources()
                        .iter()
                        .any(|source| matches!(source, Source::Cookie(_)))
                {
                    self.warn(
                        "cookie-no-csrf",
                        name,
                        &at,
                        format!("\"{name}\" takes a login cookie with no CSRF check"),
                        "add csrf = \"browser\"",
                    );
                }
            }
        }
    }

    fn authenticators(&mut self) {
        for (name, auth) in &self.gateway.authenticators {
            let at = auth.at();
            for caution in &auth.cautions {
                let (kind, key, message, mend) = match caution {
                    Caution::ShortSecret => (
                        "short-secret",
                        "secret",
                        "has a secret of under 32 bytes".into(),
                        "make one with `openssl rand -hex 32`",
                    ),
                    Caution::PlaintextDatabase => (
                        "plaintext-database",
                        "postgres",
                        "will do without TLS, so whoever is on the way to its database can add keys".into(),
                        "put sslmode=require in the URL, or sslmode=disable if the network is safe",
                    ),
                    Caution::PlaintextKeySet => (
                        "plaintext-key-set",
                        "jwks_url",
                        "fetches its keys without TLS, so whoever is on the way can add their own".into(),
                        "use an https:// URL",
                    ),
                    Caution::StrayCrl(issuer) => (
                        "stray-crl",
                        "crl",
                        format!("has a CRL of {issuer}, which is none of its CAs"),
                        "use your CA's CRL, or list this issuer in `intermediates`",
                    ),
                };
                self.warn(
                    kind,
                    name,
                    &at.key(key),
                    format!("auth.{name} {message}"),
                    mend,
                );
            }
            match &auth.config {
                Auth::Jwt(jwt) => {
                    if jwt.secret.iter().any(|secret| secret.table().is_none()) {
                        self.warn(
                            "inline-secret",
                            name,
                            &at.key("secret"),
                            format!("auth.{name} has its secret in the config"),
                            "use { env = \"NAME\" } or { file = \"path\" }",
                        );
                    }
                    if !jwt.tenant_keys.is_empty()
                        && (!jwt.grant.is_empty() || !jwt.roles.is_empty())
                    {
                        self.warn(
                            "tenant-signed-roles",
                            name,
                            &at.key("tenant_keys"),
                            format!("each tenant of auth.{name} can sign itself any principal, and so any role"),
                            "let no such role reach across tenants, as in `except_roles`",
                        );
                    }
                    if jwt.audience.is_empty() {
                        self.warn(
                            "no-audience",
                            name,
                            &at,
                            format!("auth.{name} takes tokens meant for any audience"),
                            "set `audience`, or acknowledge this if the tokens have none",
                        );
                    }
                }
                Auth::Nip98(nip98)
                    if nip98.mode == Nip98Mode::Reusable && nip98.max_age.is_none() =>
                {
                    self.warn(
                        "nip98-no-max-age",
                        name,
                        &at.key("mode"),
                        format!("a stolen header of auth.{name} works for ever"),
                        "set `max_age`",
                    );
                }
                Auth::Mtls(_)
                    if !self
                        .gateway
                        .config
                        .listener
                        .iter()
                        .any(|listener| listener.request_client_cert) =>
                {
                    self.warn(
                        "no-client-cert",
                        name,
                        &at,
                        format!("no listener asks for the certificates that auth.{name} needs"),
                        "set request_client_cert = true on a TLS listener",
                    );
                }
                _ => {}
            }
        }
    }

    fn server(&mut self) {
        let (server, at) = (&self.gateway.config.server, At::top("server"));
        if server
            .trusted_proxies
            .iter()
            .any(|net| net.0.prefix_len() < 7)
        {
            self.warn(
                "trusts-every-proxy",
                "server",
                &at.key("trusted_proxies"),
                "any client can choose its own address".into(),
                "list only your proxies' networks",
            );
        }
        if !server.admin.ip().is_loopback() {
            self.warn(
                "public-admin",
                "server",
                &at.key("admin"),
                "the admin listener has no authentication and is not on loopback".into(),
                "use 127.0.0.1, or keep the port behind a firewall",
            );
        }
        for (at, file, expiry) in &self.gateway.expiries {
            let (file, left) = (file.display().to_string(), expiry - Now::read().seconds());
            if left < EXPIRY_NOTICE {
                let when = if left < 0.0 {
                    format!("expired {} ago", roughly(left))
                } else {
                    format!("expires in {}", roughly(left))
                };
                self.warn(
                    "certificate-expiry",
                    &file,
                    at,
                    format!("a certificate in {file} {when}"),
                    "renew it",
                );
            }
        }
    }

    fn unused(&mut self) {
        let (gateway, config) = (self.gateway, &self.gateway.config);
        let mut used: HashSet<(&str, &str)> = gateway
            .policies_used
            .iter()
            .map(|name| ("policy", &**name))
            .collect();
        for policy in gateway
            .routes
            .iter()
            .map(|route| &route.policy)
            .chain([&gateway.defaults])
        {
            used.extend(
                policy
                    .authenticators
                    .iter()
                    .map(|auth| ("auth", &*auth.name)),
            );
            used.extend(
                policy
                    .keys
                    .limits
                    .as_deref()
                    .unwrap_or_default()
                    .iter()
                    .map(|name| ("limit", &**name)),
            );
            match &policy.keys.upstream {
                Some(Form::Short(name)) => used.extend([("upstream", &**name)]),
                Some(Form::Table(table)) => used.extend(
                    table
                        .by_tenant
                        .values()
                        .chain(&table.default)
                        .map(|name| ("upstream", &**name)),
                ),
                None => {}
            }
        }
        let of_auth = config.auth.values().flat_map(|auth| match auth {
            Auth::Jwt(jwt) => [
                jwt.revocation.as_ref().map(|rule| &rule.store),
                jwt.single_use
                    .as_ref()
                    .and_then(Form::table)
                    .map(|rule| &rule.store),
            ],
            Auth::Nip98(nip98) => [
                None,
                nip98
                    .single_use
                    .as_ref()
                    .and_then(Form::table)
                    .map(|rule| &rule.store),
            ],
            _ => [None, None],
        });
        used.extend(
            of_auth
                .flatten()
                .chain(config.limit.values().map(|limit| &limit.store))
                .flatten()
                .map(|name| ("store", &**name)),
        );
        let sections: [(&str, Vec<_>); 5] = [
            ("auth", config.auth.keys().collect()),
            ("limit", config.limit.keys().collect()),
            ("policy", config.policy.keys().collect()),
            ("store", config.store.keys().collect()),
            ("upstream", config.upstream.keys().collect()),
        ];
        for (kind, names) in sections {
            for name in names
                .into_iter()
                .filter(|name| !used.contains(&(kind, name)))
            {
                self.warn(
                    "unused",
                    &format!("{kind}.{name}"),
                    &At::top(kind).key(name),
                    format!("nothing uses {kind}.{name}"),
                    "remove it, or name it where it was meant to apply",
                );
            }
        }
    }
}
