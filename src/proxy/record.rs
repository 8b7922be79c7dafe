//! What is logged and counted when a request ends.

use std::time::Duration;

use http::StatusCode;
use http::header::USER_AGENT;

use super::activity::{self, Ending};
use super::refusals::{RecentRefusals, Refused};
use super::usage::{self, Outcome};
use crate::envelope::{Reason, Refusal, Reply};
pub use crate::observe::CLIENT_LEFT;
use crate::observe::{self, Channel, Level, Line, METRICS};
use crate::policy::{Caller, Exchange};
use crate::request::host_of;
use crate::trace::TraceParent;

/// How a request ended, as the log and the metrics tell it.
pub struct RequestEnd {
    /// The true status, whatever was sent. 499 if the client left before there was one.
    pub status: u16,
    pub refusal: Option<Refusal>,
    pub forwarded: bool,
    /// How a gRPC call ended. `status` is then the one that stands for it.
    pub grpc_status: Option<u16>,
    /// The client left a gRPC call that the backend had begun to answer, and may have carried out.
    pub is_abandoned: bool,
}

pub fn record(exchange: &Exchange, end: &RequestEnd, latency: Duration) {
    count(exchange, end, latency);
    let line = |level, channel, message, refusal: Option<&Refusal>| {
        describe(
            Line::new(exchange.request.now.unix + latency, level, channel, message),
            exchange,
            end,
            latency,
            refusal,
        )
        .send();
    };

    let is_audited = end.forwarded
        && ((200..400).contains(&end.status) || end.is_abandoned)
        && !exchange.request.head.method.is_safe()
        && exchange.policy.keys.audit != Some(false);

    if observe::is_text() {
        let is_audited_apart = is_audited && observe::is_audit_apart();
        if is_audited_apart {
            line(Level::Info, Channel::Audit, "state changed", None);
        }
        if let Some((message, refusal)) = sole_line(exchange, end, is_audited && !is_audited_apart)
        {
            line(Level::Info, Channel::Api, message, refusal);
        }
        return;
    }

    for refusal in &exchange.shadowed {
        let channel = match refusal.reason.channel() {
            Channel::Api => Channel::Security,
            channel => channel,
        };
        line(Level::Warn, channel, "would refuse", Some(refusal));
    }
    if let Some(refusal) = &end.refusal {
        match refusal.reason.channel() {
            Channel::Api => {}
            Channel::System => line(
                Level::Error,
                Channel::System,
                "request failed",
                Some(refusal),
            ),
            channel => line(Level::Warn, channel, "refused", Some(refusal)),
        }
    }

    if is_audited {
        line(Level::Info, Channel::Audit, "state changed", None);
    }

    if exchange.gateway.config.log.access {
        line(Level::Info, Channel::Api, "request", end.refusal.as_ref());
    }
}

/// As text, a request has one line, which stands for all that it would have as JSON.
fn sole_line<'e>(
    exchange: &'e Exchange,
    end: &'e RequestEnd,
    is_audited: bool,
) -> Option<(&'static str, Option<&'e Refusal>)> {
    let logs_all = exchange.gateway.config.log.access;
    match (&end.refusal, exchange.shadowed.first()) {
        (Some(refusal), _) if logs_all || refusal.reason.channel() != Channel::Api => {
            Some(("request", Some(refusal)))
        }
        (_, Some(refusal)) => Some(("would refuse", Some(refusal))),
        _ if is_audited => Some(("state changed", None)),
        _ => logs_all.then_some(("request", None)),
    }
}

/// Keeps a request that somebody may ask `why` of.
pub fn remember(memory: &RecentRefusals, exchange: &Exchange, end: &RequestEnd, latency: Duration) {
    let refusal = end.refusal.as_ref().or(exchange.shadowed.first());
    if refusal.is_none() && end.status < 400 {
        return;
    }

    let request = &exchange.request;
    let named = exchange.name_for_log(refusal);
    memory.remember(&Refused {
        request_id: request.id.as_str(),
        ended: request.now.unix + latency,
        status: end.status,
        reason: refusal.map(|refusal| refusal.reason),
        is_shadowed: refusal.is_some() && end.refusal.is_none(),
        method: request.head.method.as_str(),
        host: &host_of(request.head.authority).unwrap_or_default(),
        path: request.head.path,
        ip: &request.client.text,
        route: exchange.route.map(|route| &*route.name),
        upstream: exchange.upstream.map(|upstream| &*upstream.name),
        auth: named.auth,
        principal: named.principal,
        tenant: named.tenant,
        detail: refusal.map(|refusal| &*refusal.detail),
        refused_by: refusal.and_then(|refusal| refusal.by.as_deref()),
    });
}

fn count(exchange: &Exchange, end: &RequestEnd, latency: Duration) {
    let gateway = exchange.gateway;
    let (name, series) = exchange
        .route
        .map_or(("none", &gateway.unmatched), |route| {
            (&route.name, &route.metrics)
        });
    series.observe(name, end.status, latency);
    activity::count(exchange, ending(end), end.status, latency);

    usage::count(exchange, || outcome(exchange, end));

    let refusals = exchange
        .shadowed
        .iter()
        .map(|refusal| (refusal, true))
        .chain(end.refusal.iter().map(|refusal| (refusal, false)));
    let mut passed = exchange.caller.principal();
    for (refusal, shadow) in refusals {
        count_refusal(refusal.reason, shadow);
        if refusal.reason.channel() == Channel::Auth {
            let auth = refusal
                .by
                .as_deref()
                .or(passed.take().map(|identity| &*identity.auth))
                .unwrap_or("none");
            METRICS
                .auth
                .with_label_values(&[
                    auth,
                    if shadow { "shadow" } else { "refused" },
                    refusal.reason.name(),
                ])
                .inc();
        }
    }
    if let Some(identity) = passed {
        identity.passed.inc();
    }
}

/// A request is served if it would spend a quota.
///
/// `None` for a preflight, a redirect, and a request whose client left before it was judged.
fn outcome(exchange: &Exchange, end: &RequestEnd) -> Option<Outcome> {
    let fixed = exchange.policy.fixed_response.as_ref();
    let was_sent = |reply: &Reply| reply.status == end.status || end.grpc_status.is_some();
    let is_fixed = end.refusal.is_none() && fixed.is_some_and(was_sent);

    if exchange.is_served() {
        Some(Outcome::Served)
    } else if end.refusal.is_some() || is_fixed {
        Some(Outcome::Refused)
    } else {
        None
    }
}

/// Who answered, where [`outcome`] says who pays: a request can fail and still be paid for.
///
/// By a refusal's own status, which `error_codes` may hide.
fn ending(end: &RequestEnd) -> Ending {
    match end.refusal.as_ref().map(|refusal| refusal.reason.status()) {
        None if end.forwarded && end.status >= 500 => Ending::BackendError,
        None => Ending::Served,
        Some(StatusCode::TOO_MANY_REQUESTS) => Ending::Limited,
        Some(status) if status.is_server_error() => Ending::Failed,
        Some(_) => Ending::Refused,
    }
}

fn count_refusal(reason: Reason, shadow: bool) {
    METRICS
        .refusals
        .with_label_values(&[reason.name(), if shadow { "shadow" } else { "enforced" }])
        .inc();
}

fn describe(
    line: Line,
    exchange: &Exchange,
    end: &RequestEnd,
    latency: Duration,
    refusal: Option<&Refusal>,
) -> Line {
    let request = &exchange.request.head;
    let named = exchange.name_for_log(refusal);
    let user_agent = request
        .headers
        .get(USER_AGENT)
        .map(|value| String::from_utf8_lossy(value.as_bytes()));
    let trace_id = exchange.trace_parent().map(TraceParent::trace_id);

    let is_billed = exchange.is_charged_afterwards() || exchange.gateway.config.usage.is_some();
    let charged = (is_billed && exchange.is_served()).then(|| exchange.charged());

    let line = line
        .text("request_id", exchange.request.id.as_str())
        .text("method", request.method.as_str())
        .text("host", &host_of(request.authority).unwrap_or_default())
        .text("path", request.path)
        .maybe("rewritten_path", exchange.rewritten_path.as_deref())
        .maybe("route", exchange.route.map(|route| &*route.name))
        .maybe(
            "upstream",
            exchange.upstream.map(|upstream| &*upstream.name),
        )
        .number("status", end.status.into())
        .maybe_number("grpc_status", end.grpc_status.map(Into::into))
        .millis("latency_ms", latency)
        .maybe_number("charged", charged)
        .text("ip", &exchange.request.client.text)
        .maybe("user_agent", user_agent.as_deref())
        .maybe("auth", named.auth)
        .maybe("principal", named.principal)
        .maybe("tenant", named.tenant);

    describe_rights(line, named.caller)
        .maybe("reason", refusal.map(|refusal| refusal.reason.name()))
        .maybe("detail", refusal.map(|refusal| &*refusal.detail))
        .maybe(
            "refused_by",
            refusal.and_then(|refusal| refusal.by.as_deref()),
        )
        .maybe("trace_id", trace_id.as_deref())
}

/// What `replay` needs to authorise the caller again.
fn describe_rights(mut line: Line, caller: &Caller) -> Line {
    let Some(identity) = caller.principal() else {
        return line;
    };

    let mut others = caller.identities().skip(1).peekable();
    if others.peek().is_some() {
        line = line.list("also_auth", others.map(|other| &*other.auth));
    }
    line.list("roles", identity.roles.iter().map(String::as_str))
        .list("scopes", identity.scopes.iter().map(String::as_str))
        .flag("all_scopes", identity.all_scopes)
}
