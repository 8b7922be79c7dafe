//! The admin listener: `/metrics`, `/healthz`, `/readyz` and `/jwks.json` for anyone, and the
//! rest behind `admin_guard`.

mod room;

use std::convert::Infallible;
use std::future::poll_fn;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};

use self::room::{Place, Room};
use super::admin_guard::{self, Denied};
use super::gauges::read_gauges;
use super::listen::accept;
use super::process::Process;
use super::status::{self, History};
use crate::base::clock;
use crate::observe::METRICS;
use crate::review::why::Why;

/// Connections that have yet to send their request. Each holds at most `MAX_HEAD`.
const MAX_ASKING: usize = 512;
const MAX_HEAD: usize = 64 * 1024;
/// Connections that hold an answer, which may be large.
const MAX_READING: usize = 64;
/// Each connection serves one request, within this time.
const DEADLINE: Duration = Duration::from_secs(10);

const USUAL_REFUSALS: usize = 100;
const MAX_REFUSALS: usize = 1000;

/// Idle clients and slow readers fill different rooms, so neither evicts a scrape from the other's.
struct Admin {
    bound: IpAddr,
    process: Arc<Process>,
    history: Arc<History>,
    asking: Room,
    reading: Room,
}

pub async fn serve(listener: TcpListener, process: Arc<Process>) {
    let bound = listener.local_addr();
    let admin = Arc::new(Admin {
        bound: bound.map_or(Ipv4Addr::UNSPECIFIED.into(), |address| address.ip()),
        process,
        history: History::start(),
        asking: Room::new(MAX_ASKING),
        reading: Room::new(MAX_READING),
    });

    loop {
        let (socket, peer) = accept(&listener).await;
        let place = admin.asking.enter(peer.ip()).await;
        tokio::spawn(serve_connection(admin.clone(), socket, peer.ip(), place));
    }
}

async fn serve_connection(admin: Arc<Admin>, mut socket: TcpStream, peer: IpAddr, place: Place) {
    let place = Mutex::new(place);
    let service = hyper::service::service_fn(|request: Request<Incoming>| async {
        // A probe's answer is short enough to leave at once.
        if !matches!(request.uri().path(), "/healthz" | "/readyz") {
            let next = admin.reading.enter(peer).await;
            *place.lock() = next;
        }
        let response = answer(request, admin.bound, &admin.process, &admin.history);
        Ok::<_, Infallible>(response)
    });
    let connection = hyper::server::conn::http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(MAX_HEAD)
        .serve_connection(TokioIo::new(&mut socket), service);

    tokio::select! {
        biased;
        _ = tokio::time::timeout(DEADLINE, connection) => return,
        () = poll_fn(|context| place.lock().poll_evicted(context)) => {}
    }
    // Or the kernel would go on holding what an evicted client has not read.
    let _ = socket.set_zero_linger();
}

fn answer(
    request: Request<Incoming>,
    bound: IpAddr,
    process: &Process,
    history: &History,
) -> Response<Full<Bytes>> {
    match request.uri().path() {
        "/metrics" => {
            let metrics = METRICS.render(&read_gauges(&process.proxy));
            respond(
                StatusCode::OK,
                "text/plain; version=0.0.4; charset=utf-8",
                metrics,
            )
        }
        "/healthz" => respond_json(StatusCode::OK, json!({ "alive": true })),
        "/readyz" => readiness(process),
        "/jwks.json" => key_set(process),
        _ => answer_guarded(&request, bound, process, history),
    }
}

fn answer_guarded(
    request: &Request<Incoming>,
    bound: IpAddr,
    process: &Process,
    history: &History,
) -> Response<Full<Bytes>> {
    let gateway = process.proxy.gateway.load();
    let token = gateway.admin_token.as_deref();
    let mut response = match admin_guard::check(token, bound, request.headers()) {
        Ok(()) => private_data(request, process, history),
        Err(denied) => deny(&denied),
    };

    for (name, value) in [
        (CACHE_CONTROL, "no-store"),
        (CONTENT_SECURITY_POLICY, status::CONTENT_POLICY),
        (REFERRER_POLICY, "no-referrer"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// All that only a request which has passed the guard may see.
fn private_data(
    request: &Request<Incoming>,
    process: &Process,
    history: &History,
) -> Response<Full<Bytes>> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        let help = "The admin listener only reads.\n";
        let mut response = respond(StatusCode::METHOD_NOT_ALLOWED, "text/plain", help.into());
        response
            .headers_mut()
            .insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    if let Some((content_type, body)) = status::answer(request.uri(), process, history) {
        return respond(StatusCode::OK, content_type, body);
    }

    let path = request.uri().path();
    if let Some(request_id) = path.strip_prefix("/api/refusals/") {
        return refusal(request_id, process);
    }

    match path {
        "/api/refusals" => latest_refusals(request.uri().query().unwrap_or_default(), process),
        _ => {
            let help = "Try /, /metrics, /healthz or /readyz.\n";
            respond(StatusCode::NOT_FOUND, "text/plain", help.into())
        }
    }
}

fn deny(denied: &Denied) -> Response<Full<Bytes>> {
    let help = format!("{denied}\n");
    if *denied == Denied::NotLocal {
        return respond(StatusCode::FORBIDDEN, "text/plain", help);
    }

    // Basic, so that a browser asks for the token (RFC 7617 §2).
    let challenge = HeaderValue::from_static("Basic realm=\"Portcullis\", charset=\"UTF-8\"");
    let mut response = respond(StatusCode::UNAUTHORIZED, "text/plain", help);
    response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    response
}

fn refusal(request_id: &str, process: &Process) -> Response<Full<Bytes>> {
    let Some(entry) = process.proxy.refusals.find(request_id) else {
        return respond_json(StatusCode::NOT_FOUND, json!({ "outcome": "unknown" }));
    };
    let why = Why::of(entry, Some(&process.proxy.gateway.load()));
    respond_json(StatusCode::OK, json!(why))
}

fn latest_refusals(query: &str, process: &Process) -> Response<Full<Bytes>> {
    let mut fields = query.split('&');
    let asked = fields.find_map(|field| field.strip_prefix("limit=")?.parse().ok());
    let count = asked.unwrap_or(USUAL_REFUSALS).min(MAX_REFUSALS);

    let gateway = process.proxy.gateway.load();
    let entries = process.proxy.refusals.latest(count).into_iter();
    let explained = entries.map(|entry| json!(Why::of(entry, Some(&gateway))));
    respond_json(StatusCode::OK, explained.collect())
}

/// The keys that verify identity tokens. They are public, and backends fetch them with no credential.
fn key_set(process: &Process) -> Response<Full<Bytes>> {
    match &process.proxy.gateway.load().token_issuer {
        Some(issuer) => respond_json(StatusCode::OK, issuer.key_set()),
        None => {
            let help = "The config has no [identity_token].\n";
            respond(StatusCode::NOT_FOUND, "text/plain", help.into())
        }
    }
}

fn readiness(process: &Process) -> Response<Full<Bytes>> {
    let mut reasons = Vec::new();
    for (name, keys) in process.proxy.gateway.load().key_sets() {
        if let Err(cause) = keys.readiness(clock::monotonic()) {
            reasons.push(format!("auth.{name} has {cause}"));
        }
    }
    if process.is_stopping() {
        reasons.push("draining".into());
    }

    let ready = reasons.is_empty();
    let status = if ready {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    };
    let mut body = json!({ "ready": ready, "reasons": reasons });

    // No reason to be unready: a balancer would then keep the CA's validation away for good.
    let gateway = process.proxy.gateway.load();
    let lacking = gateway.acme.health().filter(|health| !health.is_usable());
    let domains: Vec<_> = lacking.flat_map(|health| health.domains).collect();
    if !domains.is_empty() {
        body["awaiting_certificate"] = domains.into();
    }
    respond_json(status, body)
}

fn respond_json(status: StatusCode, body: Value) -> Response<Full<Bytes>> {
    respond(status, "application/json", body.to_string())
}

fn respond(status: StatusCode, content_type: &'static str, body: String) -> Response<Full<Bytes>> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}
