//! The warning about `request_headers` and `response_headers` that cannot have their way.
//!
//! They edit the headers that pass through. The gateway writes its own afterwards.

use http::HeaderName;

use super::Finding;
use super::unworkable::lacks;
use crate::config::route::{HeaderEdits, Hsts};
use crate::config::{ConfigHeaderName, ShortOrTable};
use crate::policy::{Gateway, IDENTITY_TOKEN, Route};

/// What is written anew for each hop that needs it.
const RESTATED: [&str; 4] = [
    "connection",
    "content-length",
    "transfer-encoding",
    "upgrade",
];

const PART_OF_HTTP: &str = "it is part of HTTP itself; leave it out of this list";

pub fn idle_header_edit(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for route in gateway.routes().iter() {
        let keys = &route.policy.keys;
        let mut report = |key: &str, name: &ConfigHeaderName, verb: &str, help: &'static str| {
            findings.push(Finding {
                subject: name.0.to_string(),
                at: route.policy.at(key).unwrap_or_default(),
                message: format!(
                    "`{key}` cannot {verb} the {} that the gateway writes on \"{}\"",
                    name.spelling(),
                    route.name
                ),
                help,
            });
        };

        if let (Some(edits), Some(_)) = (&keys.request_headers, &route.policy.upstream) {
            for name in edits.remove.iter() {
                if let Some(help) = written_for_backend(gateway, route, name) {
                    report("request_headers", name, "remove", help);
                }
            }
            for name in edits.set.keys().filter(|name| is_mapped(route, name)) {
                let help = "the backend gets both values; keep this or `forward_headers`";
                report("request_headers", name, "replace", help);
            }
        }

        if let Some(HeaderEdits { set, remove }) = &keys.response_headers {
            let removed = remove.iter().map(|name| (name, "remove"));
            for (name, verb) in removed.chain(set.keys().map(|name| (name, "replace"))) {
                if let Some(help) = written_for_client(gateway, route, &name.0) {
                    report("response_headers", name, verb, help);
                }
            }
        }
    }
    findings
}

fn is_mapped(route: &Route, name: &ConfigHeaderName) -> bool {
    let mapped = route.policy.keys.forward_headers.as_ref();
    mapped.is_some_and(|mapped| mapped.contains_key(name))
}

/// What to do instead, if the gateway may write this header on the route's requests.
fn written_for_backend(
    gateway: &Gateway,
    route: &Route,
    name: &ConfigHeaderName,
) -> Option<&'static str> {
    let (own, keys, lacks) = (&gateway.config.headers, &route.policy.keys, lacks(route));
    let has_callers = !route.policy.authenticators.is_empty();
    let has_tenant = !lacks.tenant || keys.unverified_tenant.is_some();

    let renamable = [
        (&own.request_id, true),
        (&own.forwarded_for, true),
        (&own.forwarded_proto, true),
        (&own.forwarded_host, true),
        (&own.principal, has_callers),
        (&own.auth_method, has_callers),
        (&own.tenant, has_tenant),
        (&own.roles, !lacks.roles),
        (&own.scopes, !lacks.scopes),
        (&own.client_cert, keys.forward_client_cert == Some(true)),
    ];

    Some(match name.0.as_str() {
        _ if renamable.contains(&(name, true)) => {
            "to keep it from the backend, give it another name in [headers]"
        }
        _ if is_mapped(route, name) => "take it out of `forward_headers`; a client's never passes",
        _ if name.0 == IDENTITY_TOKEN && keys.identity_token == Some(true) => {
            "set identity_token = false"
        }
        "host" => "to send another, set the upstream's `host`",
        "upgrade" => "to allow no tunnel, set upgrades = []",
        name if RESTATED.contains(&name) || name == "te" => PART_OF_HTTP,
        _ => return None,
    })
}

/// Likewise for its responses.
fn written_for_client(gateway: &Gateway, route: &Route, name: &HeaderName) -> Option<&'static str> {
    let keys = &route.policy.keys;
    let has_hsts = !matches!(keys.hsts, None | Some(Hsts::On(false)));
    let has_cors = keys.cors.as_ref().and_then(ShortOrTable::table).is_some();

    Some(match name.as_str() {
        _ if *name == gateway.config.headers.request_id.0 => {
            "every response has it; [headers] can give it another name"
        }
        "strict-transport-security" if has_hsts => "change `hsts` instead",
        "access-control-allow-origin" if has_cors => "change `cors` instead",
        name if RESTATED.contains(&name) => PART_OF_HTTP,
        _ => return None,
    })
}
