//! A WebSocket's bytes, after a 101 that answers an upgrade we forwarded.

use std::future::pending;
use std::time::Duration;

use futures_util::future::join;

use super::timer::Timer;
use super::wire::Wire;
use crate::clock::Now;
use crate::policy::Exchange;

/// Until either side closes, both fall silent, or the credential that opened it expires.
pub async fn run(exchange: &Exchange<'_>, timer: &Timer, client: &Wire, backend: &Wire) {
    let silence = exchange.gateway.config.server.stream_timeout.0;
    let expiry = async {
        match exchange.caller.expires().filter(|_| exchange.policy.keys.websocket_outlives_token != Some(true)) {
            Some(time) => {
                tokio::time::sleep(Duration::from_secs_f64((time - Now::read().seconds()).clamp(0.0, 3e7))).await
            }
            None => pending().await,
        }
    };
    let both = async {
        tokio::select! {
            _ = join(pipe(client, backend, timer, silence), pipe(backend, client, timer, silence)) => {}
            () = expiry => {}
        }
    };
    timer.within(silence, both).await;
}

async fn pipe(from: &Wire, to: &Wire, timer: &Timer, silence: Duration) {
    loop {
        let bytes = from.take_some().await;
        timer.set(silence);
        if bytes.is_empty() || to.send(&bytes).await.is_err() || to.flush().await.is_err() {
            // The other direction has a moment to finish.
            timer.set(silence.min(Duration::from_secs(5)));
            return drop(to.finish().await);
        }
    }
}
