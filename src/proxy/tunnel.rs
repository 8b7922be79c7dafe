//! A WebSocket's bytes, after a 101 that answers an upgrade we forwarded.

use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::time::{sleep, timeout};

use crate::base::clock::Now;
use crate::policy::Exchange;
use crate::transport::{BufferedIo, Timer};

/// How long one direction may go on after the other has ended.
const GRACE: Duration = Duration::from_secs(5);

/// Until either side closes, both fall silent, or the credential that opened it expires.
pub async fn run(
    exchange: &Exchange<'_>,
    timer: &Timer,
    client: &BufferedIo,
    backend: &BufferedIo,
) {
    let silence = exchange.gateway.config.server.stream_timeout.0;
    let expiry = async {
        match exchange
            .caller
            .expires()
            .filter(|_| exchange.policy.keys.websocket_outlives_token != Some(true))
        {
            Some(time) => {
                sleep(Duration::from_secs_f64(
                    (time - Now::read().seconds()).clamp(0.0, 3e7),
                ))
                .await
            }
            None => pending().await,
        }
    };
    let both = async {
        let (up, down) = (
            pin!(pipe(client, backend, timer, silence)),
            pin!(pipe(backend, client, timer, silence)),
        );
        let (Either::Left(((), other)) | Either::Right(((), other))) = select(up, down).await;
        let _ = timeout(GRACE, other).await;
    };
    timer
        .within(silence, pin!(select(pin!(both), pin!(expiry))))
        .await;
}

/// Ends when `from` has, and all that it sent is on its way. What `to` no longer takes is dropped.
async fn pipe(from: &BufferedIo, to: &BufferedIo, timer: &Timer, silence: Duration) {
    let mut open = true;
    loop {
        open = open && to.flush().await.is_ok();
        let bytes = from.some(u64::MAX).await;
        if bytes.is_empty() {
            return drop(to.finish().await);
        }
        if open {
            timer.set(silence);
            open = to.send(&bytes).await.is_ok();
        }
    }
}
