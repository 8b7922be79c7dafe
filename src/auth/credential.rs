//! A credential as text: finding it in a request, and remembering that it was verified.

use std::borrow::Cow;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::setup::Setup;
use crate::config::{ConfigError, Source};
use crate::envelope::{Reason, Refusal};
use crate::request::{BodySource, Extracted, RequestContext};

const MAX_CREDENTIAL: usize = 32 << 10;

/// Where a method's `token` key says that its credential is, or else at `default`.
pub fn token_sources(
    setup: &Setup,
    token: &[Source],
    default: Source,
) -> Result<Vec<Source>, ConfigError> {
    setup.loader.ensure(
        token.iter().all(Source::is_sent),
        &setup.at.key("token"),
        "a credential comes from the request: bearer, or a header, cookie, query, path or body",
    )?;
    Ok(if token.is_empty() {
        vec![default]
    } else {
        token.to_vec()
    })
}

/// The credential of the first source that has one.
pub async fn find_credential<'r>(
    request: &'r RequestContext<'_>,
    sources: &[Source],
    body: &mut dyn BodySource,
) -> Result<Option<Cow<'r, str>>, Refusal> {
    request.load_for(sources, body).await?;
    for source in sources {
        if let Some(credential) = as_credential(request.read(source))? {
            return Ok(Some(credential));
        }
    }
    Ok(None)
}

/// Refuses a value that is ambiguous or too long to be worth verifying.
pub fn as_credential(value: Extracted<'_>) -> Result<Option<Cow<'_, str>>, Refusal> {
    let malformed = Reason::MalformedCredential;
    match value {
        Extracted::Absent => Ok(None),
        Extracted::Unclear => {
            Err(malformed.because("the credential is sent more than once, or is not text"))
        }
        Extracted::One(text) if text.len() > MAX_CREDENTIAL => {
            Err(malformed.because("the credential is longer than 32 KiB"))
        }
        Extracted::One(text) => Ok(Some(text)),
    }
}

/// Verified credentials by their text, within about 64 MiB. A reload starts it afresh.
pub type VerifiedCache<T> = Cache<Box<str>, T, ByLength>;

pub fn verified_cache<T: Clone>() -> VerifiedCache<T> {
    Cache::with_weighter(4096, 64 << 20, ByLength)
}

#[derive(Clone)]
pub struct ByLength;

impl<T> Weighter<Box<str>, T> for ByLength {
    /// Parsed claims take a few times the room of their text.
    fn weight(&self, credential: &Box<str>, _: &T) -> u64 {
        512 + 3 * credential.len() as u64
    }
}
