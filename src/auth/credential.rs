//! A credential as text: finding it in a request.

use std::borrow::Cow;

use super::setup::Setup;
use crate::config::{ConfigError, Source};
use crate::envelope::{Reason, Refusal};
use crate::request::{BodySource, Extracted, RequestContext};

const MAX_CREDENTIAL: usize = 32 << 10;
/// Twice as many cookies of 4 KiB (RFC 6265 §6.1) as the longest credential needs.
const MAX_COOKIE_PARTS: usize = 16;

/// Where a method's `token` key says that its credential is, or else at `default`.
pub fn token_sources(
    setup: &Setup,
    token: &[Source],
    default: Source,
) -> Result<Vec<Source>, ConfigError> {
    setup.loader.ensure(
        token.iter().all(Source::is_sent),
        &setup.at.key("token"),
        "a credential comes from the request: bearer, basic, or a scheme, subprotocol, header, \
         cookie, query, path or body",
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
    Ok(first_credential(request, sources)?.map(|(_, credential)| credential))
}

/// As [`find_credential`], with the source that had it, once the body has been loaded.
pub fn first_credential<'r, 's>(
    request: &'r RequestContext<'_>,
    sources: &'s [Source],
) -> Result<Option<(&'s Source, Cow<'r, str>)>, Refusal> {
    for source in sources {
        if let Some(credential) = read_credential(request, source)? {
            return Ok(Some((source, credential)));
        }
    }
    Ok(None)
}

/// The credential of one source, whose body has been loaded.
pub fn read_credential<'r>(
    request: &'r RequestContext<'_>,
    source: &Source,
) -> Result<Option<Cow<'r, str>>, Refusal> {
    match (request.read(source), source) {
        (Extracted::Absent, Source::Cookie(name)) => as_credential(joined_cookie(request, name)),
        (value, _) => as_credential(value),
    }
}

/// Clients and proxies copy a whole `Authorization` value into another header, or into a cookie,
/// where its space may be percent-encoded.
pub fn without_scheme<'t>(source: &Source, value: &'t str) -> &'t str {
    if matches!(source, Source::Header(_) | Source::Cookie(_))
        && let Some((scheme, rest)) = value.split_at_checked("Bearer".len())
        && scheme.eq_ignore_ascii_case("Bearer")
        && let Some(token) = [" ", "\t", "%20", "+"]
            .iter()
            .find_map(|space| rest.strip_prefix(space))
    {
        return token.trim_ascii_start();
    }
    value
}

/// What is too long for one cookie is sent in parts: `NAME.0`, `NAME.1` and so on.
fn joined_cookie(request: &RequestContext<'_>, name: &str) -> Extracted<'static> {
    let mut whole = String::new();
    for part in part_names(name) {
        match request.read(&Source::Cookie(part)) {
            Extracted::One(part) => whole.push_str(&part),
            Extracted::Absent => break,
            Extracted::Unclear => return Extracted::Unclear,
        }
    }
    Extracted::text(whole)
}

fn part_names(name: &str) -> impl Iterator<Item = String> {
    (0..MAX_COOKIE_PARTS).map(move |number| format!("{name}.{number}"))
}

/// The names of the parts that the credential in the cookie `name` is read from. There are none
/// beside a whole cookie, and none after a gap.
pub fn cookie_parts_read(request: &RequestContext<'_>, name: &str) -> Vec<String> {
    let is_sent = |name: &str| request.read(&Source::Cookie(name.into())) != Extracted::Absent;
    if is_sent(name) {
        return Vec::new();
    }
    part_names(name).take_while(|part| is_sent(part)).collect()
}

/// Whether the cookie `sent` is the credential's cookie `name`, or a part of it.
pub fn is_credential_cookie(sent: &[u8], name: &str) -> bool {
    sent == name.as_bytes() || is_cookie_part(sent, name)
}

pub fn is_cookie_part(sent: &[u8], name: &str) -> bool {
    match sent.strip_prefix(name.as_bytes()) {
        Some([b'.', number @ ..]) => !number.is_empty() && number.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

/// The name in one pair of a `Cookie` header.
pub fn cookie_name(pair: &[u8]) -> &[u8] {
    let name = pair.split(|byte| *byte == b'=').next();
    name.unwrap_or(pair).trim_ascii()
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
