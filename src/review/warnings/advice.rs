//! Notes on what a table inherits, on streams, and on `include`.

use std::time::Duration;

use http::Method;

use super::Finding;
use crate::config::{KeyPath, OneOrMany, Source};
use crate::policy::{Gateway, Route, UpstreamChoice};
use crate::request::pattern::Segment;

/// A model that is not asked to stream sends nothing until its whole answer is ready.
const STREAMING_TIMEOUT: Duration = Duration::from_secs(60);

/// The segments by which a path shows that its answers are generated or streamed.
const STREAMING_SEGMENTS: [&str; 7] = [
    "completions",
    "generate",
    "mcp",
    "responses",
    "sse",
    "stream",
    "streaming",
];

pub fn include_matches_nothing(gateway: &Gateway) -> Vec<Finding> {
    let document = gateway.document();
    let unmatched = document.includes.unmatched.iter();
    unmatched
        .map(|(at, pattern)| Finding {
            subject: pattern.clone(),
            at: at.clone(),
            message: format!("{pattern:?} matches no file"),
            help: "a pattern starts from the config's folder; a file that appears later is loaded",
        })
        .collect()
}

/// A table's `limits` replace the inherited ones, and with them what slows a guesser down.
pub fn ip_limit_dropped(gateway: &Gateway) -> Vec<Finding> {
    let config = &gateway.config;
    let by_ip = |names: &Option<OneOrMany<String>>| {
        let mut limits = names.iter().flat_map(|names| names.iter());
        limits
            .find(|name| {
                let limit = &gateway.limits[*name];
                let by = &limit.config.by;
                !limit.config.shadow && !limit.needs_identity() && by.contains(&Source::Ip)
            })
            .cloned()
    };

    let mut findings = Vec::new();
    let mut compare = |subject: String, at: KeyPath, own, inherited| {
        if let (None, Some(dropped)) = (by_ip(own), by_ip(inherited)) {
            findings.push(Finding {
                message: format!(
                    "these `limits` drop the inherited `{dropped}`, so nothing limits \"{subject}\" by IP"
                ),
                subject,
                at,
                help: "a list replaces the inherited one whole: repeat here what should stay",
            });
        }
    };

    for (name, keys) in config
        .policy
        .iter()
        .filter(|(_, keys)| keys.limits.is_some())
    {
        let at = KeyPath::top("policy").key(name).key("limits");
        compare(
            format!("policy.{name}"),
            at,
            &keys.limits,
            &config.defaults.limits,
        );
    }
    for Route {
        name, policy, at, ..
    } in gateway.routes().iter()
    {
        let at = at.key("limits");
        if policy.at("limits").as_ref() == Some(&at) {
            compare(
                name.clone(),
                at,
                &policy.keys.limits,
                &policy.inherited_limits,
            );
        }
    }
    findings
}

/// An empty list that overrides an inherited one. The warning `empty-list` has the other case.
pub fn demand_lifted(gateway: &Gateway) -> Vec<Finding> {
    let mut findings = Vec::new();
    for Route { name, policy, .. } in gateway.routes().iter() {
        let keys = &policy.keys;
        for (key, list) in [("roles", &keys.roles), ("tenants", &keys.tenants)] {
            // A public route has to lift them.
            if list.as_ref().is_some_and(|list| list.is_empty())
                && policy.overrides(key)
                && !policy.authenticators.is_empty()
            {
                findings.push(Finding {
                    subject: name.clone(),
                    at: policy.at(key).unwrap_or_default(),
                    message: format!(
                        "`{key} = []` lifts the inherited demand, so \"{name}\" admits every caller"
                    ),
                    help: "if that is not meant, list who may pass",
                });
            }
        }
    }
    findings
}

pub fn short_timeout(gateway: &Gateway) -> Vec<Finding> {
    let config = &gateway.config;
    let mut findings = Vec::new();
    for route in gateway
        .routes()
        .iter()
        .filter(|route| seems_to_stream(route))
    {
        let policy = &route.policy;
        for upstream in policy.upstream.iter().flat_map(UpstreamChoice::named) {
            let (head_at, head) = policy
                .at("timeout")
                .zip(policy.keys.timeout)
                .unwrap_or_else(|| {
                    let at = KeyPath::top("upstream").key(&upstream.name).key("timeout");
                    (at, config.upstream[&*upstream.name].timeout)
                });
            let silence_at = KeyPath::top("server").key("stream_timeout");

            for (key, at, timeout) in [
                ("timeout", head_at, head),
                ("stream_timeout", silence_at, config.server.stream_timeout),
            ] {
                if timeout.0 < STREAMING_TIMEOUT {
                    findings.push(Finding {
                        subject: route.name.clone(),
                        at,
                        message: format!(
                            "\"{}\" looks like a streaming API, and its `{key}` is only {timeout}",
                            route.name
                        ),
                        help: "a generated answer may keep silent for minutes; allow \"10min\"",
                    });
                }
            }
        }
    }
    findings
}

fn seems_to_stream(route: &Route) -> bool {
    let is_telling = |segment: &Segment| STREAMING_SEGMENTS.contains(&segment.to_string().as_str());
    let policy = &route.policy;
    let mut limits = policy.early_limits.iter().chain(&policy.late_limits);
    route.pattern.segments.iter().any(is_telling)
        || limits.any(|limit| limit.config.charge.is_some())
        || is_documented_to_stream(route)
}

fn is_documented_to_stream(route: &Route) -> bool {
    let Some(api) = route.policy.api() else {
        return false;
    };
    let path = route.pattern.fill(|_| Some("1")).unwrap_or_default();
    let methods = [Method::GET, Method::POST];

    let taken = methods.iter().filter(|method| route.pattern.covers(method));
    let operations = taken.filter_map(|method| api.operation(route, method, &path));
    let mut types = operations.flat_map(|operation| &operation.response_types);
    types.any(|name| name.starts_with("text/event-stream"))
}
