//! Argon2 and bcrypt, off the request threads and at most once for a good secret.
//!
//! Once a hash's secret is known, by its SHA-256, both it and every wrong one are told by a
//! comparison. Until then each hash takes one turn at a time, so a flood at one hash delays another
//! by one turn.
//!
//! That shortcut suits random keys. It would let a password be guessed for free, so passwords use
//! [`thread`] and [`SlowHash::verify`] directly.

use std::convert::Infallible;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use argon2::{Argon2, PasswordVerifier};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use quick_cache::sync::Cache;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};

use crate::base::heap::HeapSize;
use crate::base::sha256;
use crate::envelope::{Reason, Refusal};

const MAX_KNOWN: usize = 200_000;
/// How long a secret may wait to be checked.
pub const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ARGON2_KIB: u32 = 1 << 20;
/// Each step doubles the work, and the last takes seconds.
const BCRYPT_COSTS: RangeInclusive<u32> = 4..=16;
/// bcrypt ignores whatever follows.
const BCRYPT_BYTES: usize = 72;

/// Which secret a hash stands for never changes, so this outlives reloads.
static KNOWN: LazyLock<Cache<Arc<str>, Arc<Knowledge>>> = LazyLock::new(|| Cache::new(MAX_KNOWN));
static THREADS: LazyLock<Semaphore> = LazyLock::new(|| {
    let cpus = std::thread::available_parallelism().map_or(1, usize::from);
    Semaphore::new(cpus.div_ceil(2))
});

/// Waits for one of the threads that all slow hashes share.
pub async fn thread() -> Option<SemaphorePermit<'static>> {
    THREADS.acquire().await.ok()
}

/// A password hash whose form and cost have been checked.
#[derive(Clone)]
pub struct SlowHash {
    algorithm: Algorithm,
    text: Arc<str>,
}

#[derive(Clone, Copy, PartialEq)]
enum Algorithm {
    Argon2,
    Bcrypt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
pub enum SlowHashError {
    #[error("this is neither an Argon2 nor a bcrypt hash")]
    Unknown,
    #[error("this is not an Argon2 PHC string with at most 1 GiB of memory cost")]
    Argon2,
    #[error("this is not a $2a$, $2b$ or $2y$ bcrypt hash with a cost from 4 to 16")]
    Bcrypt,
}

/// What is known of one hash.
#[derive(Default)]
struct Knowledge {
    secret_digest: OnceLock<[u8; 32]>,
    turn: Arc<Mutex<()>>,
}

impl FromStr for SlowHash {
    type Err = SlowHashError;

    fn from_str(text: &str) -> Result<Self, SlowHashError> {
        let algorithm = if text.starts_with("$argon2") {
            check_argon2(text)?
        } else if text.starts_with("$2") {
            check_bcrypt(text)?
        } else {
            return Err(SlowHashError::Unknown);
        };
        Ok(Self {
            algorithm,
            text: text.into(),
        })
    }
}

fn check_argon2(text: &str) -> Result<Algorithm, SlowHashError> {
    let hash = argon2::PasswordHash::new(text).map_err(|_| SlowHashError::Argon2)?;

    // The library looks at the variant and the version only when it verifies, and then says no.
    let is_known_version = |version: u32| argon2::Version::try_from(version).is_ok();
    let can_match = argon2::Algorithm::try_from(hash.algorithm.as_str()).is_ok()
        && hash.version.is_none_or(is_known_version)
        && hash.hash.is_some();

    match argon2::Params::try_from(&hash) {
        Ok(cost) if can_match && cost.m_cost() <= MAX_ARGON2_KIB => Ok(Algorithm::Argon2),
        _ => Err(SlowHashError::Argon2),
    }
}

fn check_bcrypt(text: &str) -> Result<Algorithm, SlowHashError> {
    // `$2x$` marks the hashes of a faulty implementation, which the library does not reproduce.
    let is_faulty = text.starts_with("$2x$");
    match text.parse::<bcrypt::HashParts>() {
        Ok(parts) if !is_faulty && BCRYPT_COSTS.contains(&parts.get_cost()) => {
            Ok(Algorithm::Bcrypt)
        }
        _ => Err(SlowHashError::Bcrypt),
    }
}

impl SlowHash {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The settings that decide the work. Two hashes of one cost take the same time.
    pub fn cost(&self) -> &str {
        let cost = match self.algorithm {
            // All before the salt and the digest.
            Algorithm::Argon2 => self.text.rsplitn(3, '$').nth(2),
            Algorithm::Bcrypt => self.text.split('$').nth(2),
        };
        cost.unwrap_or_default()
    }

    /// Whether this is the hash of `secret`. It refuses with 503 if too many are waiting.
    pub async fn matches(&self, secret: &str) -> Result<bool, Refusal> {
        // bcrypt repeats a secret, with a NUL after it, to fill its 72 bytes. So it cannot tell a
        // longer secret, or one with a NUL, from others.
        let is_ambiguous = secret.len() > BCRYPT_BYTES || secret.contains('\0');
        if self.algorithm == Algorithm::Bcrypt && is_ambiguous {
            return Ok(false);
        }

        let Ok(known) =
            KNOWN.get_or_insert_with(&self.text, || Ok::<_, Infallible>(Arc::default()));
        if let Some(answer) = known.recall(secret) {
            return Ok(answer);
        }

        match tokio::time::timeout(TIMEOUT, self.verify_in_turn(known, secret)).await {
            Ok(Some(answer)) => Ok(answer),
            _ => Err(Reason::KeysUnavailable.because(format!(
                "too many keys are waiting for {}",
                self.algorithm.name()
            ))),
        }
    }

    async fn verify_in_turn(&self, known: Arc<Knowledge>, secret: &str) -> Option<bool> {
        let turn = known.turn.clone().lock_owned().await;
        if let Some(answer) = known.recall(secret) {
            return Some(answer);
        }

        // The permits move into the job, which goes on even if the client leaves.
        let permits = (turn, thread().await?);
        let (hash, secret) = (self.clone(), secret.as_bytes().to_vec());
        let job = tokio::task::spawn_blocking(move || {
            let is_right = hash.verify(&secret);
            if is_right {
                known.secret_digest.get_or_init(|| sha256(&secret));
            }
            drop(permits);
            is_right
        });
        job.await.ok()
    }

    /// Computes the hash on this thread, and remembers nothing.
    pub fn verify(&self, secret: &[u8]) -> bool {
        let text = &*self.text;
        match self.algorithm {
            Algorithm::Argon2 => Argon2::default().verify_password(secret, text).is_ok(),
            Algorithm::Bcrypt => bcrypt::verify(secret, text).unwrap_or(false),
        }
    }
}

impl HeapSize for SlowHash {
    fn heap_size(&self) -> usize {
        // With the `Arc`'s two counts.
        2 * size_of::<usize>() + self.text.len()
    }
}

impl Algorithm {
    fn name(self) -> &'static str {
        match self {
            Self::Argon2 => "Argon2",
            Self::Bcrypt => "bcrypt",
        }
    }
}

impl Knowledge {
    fn recall(&self, secret: &str) -> Option<bool> {
        let known = self.secret_digest.get()?;
        Some(verify_slices_are_equal(known, &sha256(secret.as_bytes())).is_ok())
    }
}
