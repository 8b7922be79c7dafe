//! The state of the process and of all that it depends on, worst first.

use std::cmp::Reverse;
use std::time::Duration;

use serde::Serialize;

use super::caps::caps;
use crate::acme;
use crate::base::clock::{Now, format_time, roughly};
use crate::config::{CertificateExpiry, join};
use crate::observe::Status;
use crate::policy::Gateway;
use crate::proxy::activity::{Ending, Endings};
use crate::review::warnings::EXPIRY_NOTICE;
use crate::server::process::{LoadState, Process};
use crate::upstream::{Endpoint, Upstream};

const MOST_CHECKS: usize = 100;
const MOST_SERVERS: usize = 32;

/// So many errors in a minute are worth a warning, if they are one in `ERROR_SHARE` or more.
const FEWEST_ERRORS: u64 = 5;
const ERROR_SHARE: u64 = 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum State {
    /// It has not been used yet.
    Unknown,
    Ok,
    Warning,
    Down,
}

#[derive(Serialize)]
pub struct Report {
    state: State,
    total: usize,
    /// Checks that have a warning or are down, whether or not they are listed.
    problems: usize,
    checks: Vec<Check>,
}

#[derive(Serialize)]
struct Check {
    kind: &'static str,
    name: String,
    state: State,
    summary: String,
    /// The parts of an upstream: its queue, and its servers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    parts: Vec<Check>,
}

pub fn report(
    process: &Process,
    gateway: &Gateway,
    load: &LoadState,
    last_minute: &Endings,
    now: Now,
) -> Report {
    let mut checks = vec![config(gateway, load, now)];
    checks.extend(pressure(process, gateway, last_minute));
    checks.extend(gateway.upstreams.values().map(|each| upstream(each, now)));
    checks.extend(services(gateway, now));
    checks.extend(certificates(gateway, now));
    checks.extend(
        gateway
            .acme
            .health()
            .map(|health| acme_certificate(&health, now)),
    );

    let total = checks.len();
    let problems = checks.iter().filter(|one| one.state > State::Ok).count();
    keep_worst(&mut checks, MOST_CHECKS);
    Report {
        state: checks.first().map_or(State::Ok, |worst| worst.state),
        total,
        problems,
        checks,
    }
}

impl Check {
    fn new(kind: &'static str, name: &str, state: State, summary: impl Into<String>) -> Self {
        Self {
            kind,
            name: name.into(),
            state,
            summary: summary.into(),
            parts: Vec::new(),
        }
    }

    fn of_status(kind: &'static str, name: &str, status: &Status, when_up: &str) -> Self {
        match status.fault() {
            Some(cause) => Self::new(kind, name, State::Down, cause),
            None if status.is_up() => Self::new(kind, name, State::Ok, when_up),
            None => Self::new(kind, name, State::Unknown, "not asked yet"),
        }
    }
}

fn keep_worst(checks: &mut Vec<Check>, most: usize) {
    checks.sort_by_key(|check| Reverse(check.state.max(State::Ok)));
    checks.truncate(most);
}

fn config(gateway: &Gateway, load: &LoadState, now: Now) -> Check {
    let (state, summary) = if let Some(failure) = &load.failure {
        let summary = format!("the reload failed, and the last good config serves: {failure}");
        (State::Warning, summary)
    } else if !load.awaiting_restart.is_empty() {
        let keys = join(&load.awaiting_restart, " and ");
        (
            State::Warning,
            format!("a change of {keys} needs a restart"),
        )
    } else {
        let age = roughly(now.seconds() - load.loaded_at);
        (State::Ok, format!("loaded {age} ago"))
    };

    let document = gateway.document();
    let file = document.path.to_string_lossy();
    Check::new("config", &file, state, summary)
}

/// What is wrong with the process itself. While all is well, there is nothing.
fn pressure(process: &Process, gateway: &Gateway, last_minute: &Endings) -> Vec<Check> {
    let mut checks = Vec::new();
    let mut warn =
        |name, summary| checks.push(Check::new("gateway", name, State::Warning, summary));

    if process.is_stopping() {
        warn("draining", "it has been told to stop".to_owned());
    }
    for cap in caps(process, gateway) {
        if cap.used > 0 && cap.used >= cap.most - cap.most / 10 {
            warn(cap.key, format!("{} of {} in use", cap.used, cap.most));
        }
    }

    let errors = last_minute.of(Ending::Failed) + last_minute.of(Ending::BackendError);
    let total = last_minute.total();
    if errors >= FEWEST_ERRORS && errors * ERROR_SHARE >= total {
        let summary = format!("{errors} of the last minute's {total} requests ended in a 5xx");
        warn("errors", summary);
    }
    checks
}

fn upstream(upstream: &Upstream, now: Now) -> Check {
    let mut parts = servers(upstream, now);
    let count = |state| parts.iter().filter(|server| server.state == state).count();
    let (total, healthy, unknown) = (parts.len(), count(State::Ok), count(State::Unknown));
    let (mut state, mut summary) = match &parts[..] {
        [only] => (only.state, only.summary.clone()),
        _ if unknown == total => (State::Unknown, "not asked yet".into()),
        _ if count(State::Down) == total => (State::Down, "every server is down".into()),
        _ => {
            let state = if healthy + unknown < total {
                State::Warning
            } else {
                State::Ok
            };
            let mut summary = format!("{healthy} of {total} servers healthy");
            if unknown > 0 {
                summary += &format!(", {unknown} not asked yet");
            }
            (state, summary)
        }
    };
    keep_worst(&mut parts, MOST_SERVERS);

    if let Some(queue) = queue(upstream) {
        summary = format!("{summary}; {}", queue.summary);
        if queue.state == State::Warning {
            state = state.max(State::Warning);
        }
        parts.insert(0, queue);
    }
    Check {
        parts,
        ..Check::new("upstream", &upstream.name, state, summary)
    }
}

/// One for each address. A server's label has no path, and its URL can have no password.
fn servers(upstream: &Upstream, now: Now) -> Vec<Check> {
    let mut checks = Vec::new();
    for server in &upstream.servers {
        let endpoints = server.endpoints.load();
        if endpoints.is_empty() {
            let summary = "its name has no address";
            checks.push(Check::new("server", &server.label, State::Down, summary));
        }

        for endpoint in endpoints.iter() {
            let name = match server.lookup {
                Some(_) => format!("{} at {}", server.label, endpoint.address),
                None => server.label.clone(),
            };
            let (state, summary) = endpoint_state(endpoint, now);
            checks.push(Check::new("server", &name, state, summary));
        }
    }
    checks
}

fn endpoint_state(endpoint: &Endpoint, now: Now) -> (State, String) {
    if let Some(cause) = endpoint.status.fault() {
        return (State::Down, format!("fails its health check: {cause}"));
    }

    let is_ejected = endpoint.is_ejected(now.monotonic);
    let has_answered = endpoint.has_answered_since(Duration::ZERO);
    match endpoint.failures_in_a_row() {
        0 if is_ejected => (State::Warning, "ejected, though it answers again".into()),
        0 if endpoint.status.is_up() => (State::Ok, "passes its health check".into()),
        0 if has_answered => (State::Ok, "answers".into()),
        0 => (State::Unknown, "not asked yet".into()),
        failures if is_ejected => (
            State::Down,
            format!("ejected; failures in a row: {failures}"),
        ),
        failures => (State::Warning, format!("failures in a row: {failures}")),
    }
}

fn queue(upstream: &Upstream) -> Option<Check> {
    let (places, most) = (
        &upstream.queue.as_ref()?.places,
        upstream.config.max_requests?,
    );
    let (in_flight, waiting) = (places.in_flight(), places.waiting());
    let size = upstream
        .config
        .queue
        .as_ref()
        .map_or(0, |queue| queue.size.get());

    let is_full = in_flight >= most.get() && waiting >= size;
    let state = if is_full { State::Warning } else { State::Ok };
    let mut summary = format!("{in_flight} of {most} in flight");
    if size > 0 {
        summary += &format!(", {waiting} of {size} queued");
    }
    Some(Check::new("queue", "max_requests", state, summary))
}

/// Each goes by its name in the config, and never by its URL.
fn services(gateway: &Gateway, now: Now) -> Vec<Check> {
    let mut checks = Vec::new();
    for (name, store) in &gateway.stores {
        checks.push(Check::of_status("store", name, &store.status, "answers"));
    }
    if let Some(state) = &gateway.state {
        let path = state.path().to_string_lossy();
        checks.push(Check::of_status(
            "state folder",
            &path,
            &state.status,
            "is written",
        ));
    }

    for (name, keys) in gateway.key_sets() {
        let mut check = Check::of_status("key set", name, &keys.status, "fetched");
        match keys.readiness(now.monotonic) {
            Ok(()) if check.state == State::Down => {
                check.state = State::Warning;
                check.summary.insert_str(0, "the last good keys serve: ");
            }
            Err(cause) if check.state != State::Down => {
                (check.state, check.summary) = (State::Down, cause.to_string());
            }
            _ => {}
        }
        checks.push(check);
    }

    for (name, auth) in &gateway.authenticators {
        for lookup in &auth.facts.lookups {
            checks.push(Check::of_status(
                lookup.service,
                name,
                &lookup.status,
                "answers",
            ));
        }
    }
    checks
}

fn certificates(gateway: &Gateway, now: Now) -> Vec<Check> {
    let mut expiries = Vec::from_iter(&gateway.resources.expiries);
    expiries.sort_by_key(|expiry| &expiry.file);
    expiries.dedup_by_key(|expiry| &expiry.file);

    let check = |CertificateExpiry { file, expires, .. }: &CertificateExpiry| {
        let left = expires - now.seconds();
        let (time, date) = (roughly(left), format_time(*expires));
        let date = date.split('T').next().unwrap_or_default();
        let (state, summary) = match left {
            ..0.0 => (State::Down, format!("expired {time} ago, on {date}")),
            ..EXPIRY_NOTICE => (State::Warning, format!("expires in {time}, on {date}")),
            _ => (State::Ok, format!("valid until {date}")),
        };
        Check::new("certificate", &file.to_string_lossy(), state, summary)
    };
    expiries.into_iter().map(check).collect()
}

/// It renews by itself, so only a failure to is worth a warning.
fn acme_certificate(health: &acme::Health, now: Now) -> Check {
    let state = match health.expires {
        Some(_) if health.is_usable() && health.problem.is_none() => State::Ok,
        Some(expires) if expires > now.seconds() => State::Warning,
        _ => State::Down,
    };

    let times = [
        (health.expires, "expires", "expired"),
        (health.renews, "renews", "was due for renewal"),
        (health.retries, "is tried again", "was tried"),
    ];
    let mut facts = Vec::from_iter(times.into_iter().filter_map(|(time, ahead, past)| {
        Some(match time? - now.seconds() {
            left @ 0.0.. => format!("{ahead} in {}", roughly(left)),
            left => format!("{past} {} ago", roughly(left)),
        })
    }));
    if health.renews.is_none() {
        facts.insert(0, "not yet issued for these names".into());
    }
    facts.extend(health.problem.clone());

    Check::new(
        "ACME certificate",
        &health.domains.join(", "),
        state,
        facts.join("; "),
    )
}
