//! Every policy key, and what a change of it means. A key that takes more than a line has a
//! function in the file of its subject.

use super::values::{Pair, is_on, list, table};
use super::{answers, browsers, callers, forwarding, limits, responses, validation};
use crate::config::Changes;
use crate::config::route::PolicyConfig;
use crate::policy::{Gateway, Route};

/// Compares the keys that two routes end up with, wherever each is written.
#[rustfmt::skip] // One key to a line.
pub fn compare(gateways: Pair<&Gateway>, routes: Pair<&Route>, changes: &mut Changes) {
    let PolicyConfig {
        upstream,
        respond,
        auth,
        limits,
        cost: _,
        limit_headers,
        roles,
        scopes,
        tenants,
        tenant_match,
        unverified_tenant,
        allow_ips,
        deny_ips,
        cors,
        csrf,
        validate,
        max_body,
        shadow,
        https_redirect,
        hsts,
        security_headers,
        errors,
        error_codes,
        forward_headers,
        forward_credentials,
        forward_client_cert,
        identity_token,
        request_headers,
        response_headers,
        strip_prefix,
        rewrite,
        map_redirects,
        encoded_controls,
        encoded_slashes,
        timeout,
        websocket_outlives_token: outlives,
        upgrades,
        half_close,
        audit,
    } = &routes.new.policy.keys;
    let old = &routes.old.policy.keys;

    // Who gets in.
    callers::auth(routes, &old.auth, auth, changes);
    callers::shadow(routes.new, is_on(&old.shadow), is_on(shadow), changes);
    callers::any_of("roles", list(&old.roles), list(roles), changes);
    callers::all_of("scopes", list(&old.scopes), list(scopes), changes);
    callers::any_of("tenants", list(&old.tenants), list(tenants), changes);
    callers::tenant_match(table(&old.tenant_match), table(tenant_match), changes);
    callers::allow_ips(&old.allow_ips, allow_ips, changes);
    callers::deny_ips(list(&old.deny_ips), list(deny_ips), changes);

    // What they may send, and how much.
    limits::compare_lists(gateways, list(&old.limits), list(limits), changes);
    limits::cost(gateways.old, old, &routes.new.policy.keys, changes);
    validation::validate(gateways, table(&old.validate), table(validate), changes);
    validation::document(routes, changes);
    validation::max_body(old.max_body, *max_body, changes);
    changes.wider_if_on("encoded_slashes", is_on(&old.encoded_slashes), is_on(encoded_slashes));
    changes.wider_if_on("encoded_controls", is_on(&old.encoded_controls), is_on(encoded_controls));
    changes.wider_if_on(
        "websocket_outlives_token", is_on(&old.websocket_outlives_token), is_on(outlives),
    );

    // What protects a browser.
    browsers::cors(routes, table(&old.cors), table(cors), changes);
    browsers::csrf(gateways, &old.csrf, csrf, changes);
    browsers::https_redirect(&old.https_redirect, https_redirect, changes);
    browsers::hsts(&old.hsts, hsts, changes);
    changes.wider_if_off("security_headers", is_on(&old.security_headers), is_on(security_headers));

    // Which backend is told what.
    answers::upstream(routes, &old.upstream, upstream, changes);
    answers::respond(gateways, routes, &old.respond, respond, changes);
    forwarding::forward_headers(&old.forward_headers, forward_headers, changes);
    forwarding::forward_credentials(old.forward_credentials, *forward_credentials, changes);
    forwarding::request_headers(gateways, &old.request_headers, request_headers, changes);
    changes.must_stay("strip_prefix", &old.strip_prefix, strip_prefix);
    changes.must_stay("rewrite", &old.rewrite, rewrite);
    // Either way, a `Destination` leads somewhere else.
    changes.must_stay("map_redirects", &is_on(&old.map_redirects), &is_on(map_redirects));
    changes.must_stay("unverified_tenant", list(&old.unverified_tenant), list(unverified_tenant));
    changes.wider_if_on(
        "forward_client_cert", is_on(&old.forward_client_cert), is_on(forward_client_cert),
    );
    super::identity_token::switch(is_on(&old.identity_token), is_on(identity_token), changes);
    forwarding::upgrades(&old.upgrades, upgrades, changes);
    changes.harmless("half_close", &is_on(&old.half_close), &is_on(half_close));
    changes.harmless("timeout", &old.timeout, timeout);

    // What the client and the log are told.
    responses::errors(old.errors, *errors, changes);
    responses::error_codes(&old.error_codes, error_codes, changes);
    responses::limit_headers(old.limit_headers, *limit_headers, changes);
    responses::response_headers(gateways, &old.response_headers, response_headers, changes);
    changes.wider_if_off("audit", old.audit.unwrap_or(true), audit.unwrap_or(true));
}
