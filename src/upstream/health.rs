//! Looks servers' names up again, and checks their health, away from the request threads.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, join_all};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use super::pool::PooledConnection;
use super::servers::{Endpoint, Server, Upstream};
use crate::base::{BackgroundTask, FIRST_ANSWER};
use crate::config::upstream::Health;
use crate::observe;
use crate::transport::PendingResponse;

impl BackgroundTask for Upstream {
    fn run(self: Arc<Self>) -> LocalBoxFuture<'static, ()> {
        Box::pin(async move {
            let _ = timeout(FIRST_ANSWER, resolve(&self)).await;
            self.resolved.store(true, Relaxed);

            if self.servers.iter().any(|server| server.lookup.is_some()) {
                spawn_local(follow_names(Arc::downgrade(&self)));
            }
            if let Some(health) = self.config.health.clone() {
                spawn_local(check_health(Arc::downgrade(&self), health));
            }
        })
    }

    fn is_settled(&self) -> bool {
        self.resolved.load(Relaxed)
    }
}

/// A failed lookup leaves the last good answer in place.
async fn resolve(upstream: &Upstream) {
    let lookups = upstream
        .servers
        .iter()
        .filter_map(|server| Some((server, server.lookup.clone()?)));
    join_all(lookups.map(async |(server, name)| {
        match tokio::net::lookup_host(name).await {
            Ok(addresses) => server.move_to(addresses.collect()),
            Err(error) => observe::warn("name lookup failed")
                .text("upstream", &upstream.name)
                .text("server", &server.label)
                .text("detail", &error.to_string())
                .send(),
        }
    }))
    .await;
}

async fn follow_names(upstream: Weak<Upstream>) {
    let pause = |upstream: Arc<Upstream>| {
        let unresolved = upstream
            .servers
            .iter()
            .any(|server| server.endpoints.load().is_empty());
        upstream.config.resolve_every.0.min(if unresolved {
            Duration::from_secs(1)
        } else {
            Duration::MAX
        })
    };
    while let Some(pause) = upstream.upgrade().map(pause) {
        sleep(pause).await;
        if let Some(upstream) = upstream.upgrade() {
            resolve(&upstream).await;
        }
    }
}

async fn check_health(upstream: Weak<Upstream>, health: Health) {
    // By endpoint: the latest result, and how many times in a row it has come.
    let mut streaks: HashMap<u64, (bool, u32)> = HashMap::new();
    while let Some(upstream) = upstream.upgrade() {
        let all: Vec<_> = upstream
            .servers
            .iter()
            .flat_map(|server| {
                server
                    .endpoints
                    .load()
                    .to_vec()
                    .into_iter()
                    .map(move |endpoint| (server, endpoint))
            })
            .collect();
        let results = join_all(all.iter().map(|(server, endpoint)| {
            timeout(
                health.timeout.0,
                probe(&upstream, server, endpoint, &health),
            )
        }))
        .await;
        let before = std::mem::take(&mut streaks);
        for ((_, endpoint), result) in all.iter().zip(results) {
            let result = result.unwrap_or_else(|_| Err("no answer in time".into()));
            let count = before
                .get(&endpoint.id)
                .filter(|(passed, _)| *passed == result.is_ok())
                .map_or(1, |(_, count)| count.saturating_add(1));
            streaks.insert(endpoint.id, (result.is_ok(), count));
            if count
                >= if result.is_ok() {
                    health.rise.get()
                } else {
                    health.fall.get()
                }
            {
                endpoint
                    .status
                    .report(result.as_ref().copied().map_err(String::as_str));
            }
        }
        drop(all);
        drop(upstream);
        sleep(health.interval.0).await;
    }
}

async fn probe(
    upstream: &Upstream,
    server: &Server,
    endpoint: &Endpoint,
    health: &Health,
) -> Result<(), String> {
    let link = PooledConnection::connect(upstream, server, endpoint)
        .await
        .map_err(|error| error.to_string())?;
    let Some(path) = &health.path else {
        return Ok(());
    };
    let host = upstream
        .config
        .host
        .as_deref()
        .unwrap_or(server.authority());
    let mut answer = match &link {
        PooledConnection::Http1(io) => {
            io.queue(|out| out.extend(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: portcullis-health\r\nConnection: close\r\n\r\n").bytes()));
            io.flush().await.map_err(|error| error.to_string())?;
            PendingResponse::Http1(io)
        }
        PooledConnection::Http2(shared) => {
            let request = http::Request::get(format!("{}://{host}{path}", server.scheme()))
                .body(())
                .map_err(|error| error.to_string())?;
            let sent = shared
                .sender
                .clone()
                .ready()
                .await
                .and_then(|mut sender| sender.send_request(request, true));
            PendingResponse::Http2(sent.map_err(|error| error.to_string())?.0)
        }
    };
    match answer.next(false).await.map(|answer| answer.status) {
        Ok(status) if status.is_success() || status.is_redirection() => Ok(()),
        Ok(status) => Err(format!("the health check got {status}")),
        Err(_) => Err("the health check got no valid response".into()),
    }
}
