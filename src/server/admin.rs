//! The admin listener: `/metrics`, `/healthz` and `/readyz`.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::gauges::read_gauges;
use super::listen::accept;
use super::process::Process;
use crate::base::clock;
use crate::observe::METRICS;

const MAX_CONNECTIONS: usize = 64;
/// Each connection serves one request, within this time.
const DEADLINE: Duration = Duration::from_secs(10);

pub async fn serve(listener: TcpListener, process: Arc<Process>) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        let (socket, _) = accept(&listener).await;
        let process = process.clone();
        tokio::spawn(async move {
            let service = hyper::service::service_fn(|request| async {
                Ok::<_, Infallible>(answer(request, &process))
            });
            let connection = hyper::server::conn::http1::Builder::new()
                .keep_alive(false)
                .serve_connection(TokioIo::new(socket), service);
            let _ = tokio::time::timeout(DEADLINE, connection).await;
            drop(place);
        });
    }
}

fn answer(request: Request<Incoming>, process: &Process) -> Response<Full<Bytes>> {
    let gateway = process.proxy.gateway.load();
    let (status, content_type, body) = match request.uri().path() {
        "/metrics" => (
            StatusCode::OK,
            "text/plain; version=0.0.4; charset=utf-8",
            METRICS.render(&read_gauges(&process.proxy)),
        ),
        "/healthz" => (
            StatusCode::OK,
            "application/json",
            json!({ "alive": true }).to_string(),
        ),
        "/readyz" => {
            let missing = gateway
                .key_sets()
                .filter(|(_, keys)| keys.current(clock::monotonic()).is_none());
            let mut reasons: Vec<_> = missing
                .map(|(name, _)| format!("auth.{name} has no key set"))
                .collect();
            reasons.extend(process.is_stopping().then(|| "draining".into()));
            let status = if reasons.is_empty() {
                StatusCode::OK
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            };
            (
                status,
                "application/json",
                json!({ "ready": reasons.is_empty(), "reasons": reasons }).to_string(),
            )
        }
        _ => (
            StatusCode::NOT_FOUND,
            "text/plain",
            "Try /metrics, /healthz or /readyz.\n".into(),
        ),
    };
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert("content-type", http::HeaderValue::from_static(content_type));
    response
}
