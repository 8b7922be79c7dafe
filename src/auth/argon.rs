//! Argon2, off the request threads and at most once for a good key.
//!
//! Once a hash's key is known, by its SHA-256, both it and every wrong key are told by a comparison.
//! Until then each hash takes one turn at a time, so a flood at one key delays another by one turn.

use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use argon2::{Argon2, PasswordVerifier};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use quick_cache::sync::Cache;
use tokio::sync::{Mutex, Semaphore};

use crate::base::sha256;
use crate::envelope::{Reason, Refusal};

const MAX_KNOWN: usize = 200_000;
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    key_digest: OnceLock<[u8; 32]>,
    turn: Arc<Mutex<()>>,
}

pub async fn matches(hash: &Arc<str>, key: &str) -> Result<bool, Refusal> {
    // Which key a hash stands for never changes, so this outlives reloads.
    static KNOWN: LazyLock<Cache<Arc<str>, Arc<State>>> = LazyLock::new(|| Cache::new(MAX_KNOWN));
    static THREADS: LazyLock<Semaphore> = LazyLock::new(|| {
        Semaphore::new(
            std::thread::available_parallelism().map_or(1, |cpus| cpus.get().div_ceil(2)),
        )
    });

    let digest = sha256(key.as_bytes());
    let Ok(state) =
        KNOWN.get_or_insert_with(hash, || Ok::<_, std::convert::Infallible>(Arc::default()));
    let recall = |state: &State| {
        state
            .key_digest
            .get()
            .map(|known| verify_slices_are_equal(known, &digest).is_ok())
    };
    if let Some(answer) = recall(&state) {
        return Ok(answer);
    }
    let compute = async {
        let turn = state.turn.clone().lock_owned().await;
        if let Some(answer) = recall(&state) {
            return Some(answer);
        }
        // The permits move into the job, which goes on even if the client leaves.
        let permits = (turn, THREADS.acquire().await.ok()?);
        let (hash, key, state) = (hash.clone(), key.to_owned(), state.clone());
        let job = tokio::task::spawn_blocking(move || {
            let good = Argon2::default()
                .verify_password(key.as_bytes(), &*hash)
                .is_ok();
            if good {
                state.key_digest.get_or_init(|| digest);
            }
            drop(permits);
            good
        });
        job.await.ok()
    };
    tokio::time::timeout(TIMEOUT, compute)
        .await
        .ok()
        .flatten()
        .ok_or_else(|| Reason::KeysUnavailable.because("too many keys are waiting for Argon2"))
}
