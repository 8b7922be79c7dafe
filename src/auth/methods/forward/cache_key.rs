//! What requests must have in common to share an answer.

use super::config::ForwardConfig;
use super::question::{Part, is_cookie_shown, is_credential_header, is_shown, shown_cookies};
use crate::auth::credential::{cookie_name, is_cookie_part};
use crate::auth::setup::Setup;
use crate::config::{ConfigError, Source, join};
use crate::request::{RequestContext, is_method_override};

/// The `cache_key` of an authenticator that caches.
pub struct CacheKey(Vec<Source>);

impl CacheKey {
    pub fn compile(setup: &mut Setup, config: &ForwardConfig) -> Result<Option<Self>, ConfigError> {
        if !config.caches() {
            return Ok(None);
        }
        if config.cache_key.is_empty() {
            let message = "`cache` needs `cache_key`, which says whose answers are the same";
            let help = "add cache_key = [\"cookie:session\", \"header:X-Forwarded-Method\", \
                        \"header:X-Original-URL\"], with your own cookie or \"bearer\"";
            return Err(setup
                .loader
                .error(&setup.at.key("cache"), message)
                .help(help));
        }

        let is_in_head =
            |source: &Source| *source == Source::Ip || (source.is_sent() && !source.is_in_body());
        setup.loader.ensure(
            config.cache_key.iter().all(is_in_head),
            &setup.at.key("cache_key"),
            "the key is of what the service sees: ip, bearer, basic, or a scheme, subprotocol, \
             header, cookie, query or path",
        )?;

        let key = Self(config.cache_key.to_vec());
        key.warn_if_partial(setup);
        key.warn_if_shared(setup);
        Ok(Some(key))
    }

    fn warn_if_partial(&self, setup: &mut Setup) {
        let has = |part| self.0.iter().any(|source| part_of(source) == Some(part));
        let needs = [
            ("the method", has(Part::Method)),
            ("the host", has(Part::Host) || has(Part::Url)),
            ("the path", has(Part::Target) || has(Part::Url)),
        ];
        let missing = needs.iter().filter(|(_, is_there)| !is_there);
        let missing = join(missing.map(|(what, _)| what), " and ");

        if !missing.is_empty() {
            let message = format!(
                "auth.{} reuses an answer whatever {missing}, which its service may judge by",
                setup.name
            );
            let help = "add \"header:X-Forwarded-Method\" and \"header:X-Original-URL\", or \
                        acknowledge this if the service only says who the caller is";
            setup.warn(
                "partial-cache-key",
                setup.at.key("cache_key"),
                message,
                help,
            );
        }
    }

    fn warn_if_shared(&self, setup: &mut Setup) {
        let may_be_credential = |source: &Source| match source {
            Source::Path(_) => false,
            _ => part_of(source).is_none(),
        };

        if !self.0.iter().any(may_be_credential) {
            let message = format!(
                "auth.{} has no credential in its key, so callers get each other's identities",
                setup.name
            );
            let help = "add the cookie or the header that the service knows a caller by";
            setup.warn("shared-cache-key", setup.at.key("cache_key"), message, help);
        }
    }

    /// `None` unless each source has one clear value.
    ///
    /// Credential headers always count too. A service that takes one beside a cookie would otherwise
    /// have one caller's identity kept under a cookie that others have as well. So does a method
    /// override, or the answer for a `POST` would admit a `DELETE`. So do a cookie's parts, which a
    /// service may read in place of the whole.
    pub fn of(&self, request: &RequestContext<'_>) -> Option<Vec<u8>> {
        let mut key = Vec::new();
        let mut push = |value: &[u8]| {
            key.extend(value.len().to_be_bytes());
            key.extend_from_slice(value);
        };

        for source in &self.0 {
            let value = match (part_of(source), source) {
                (Some(part), _) => part.of(request),
                // The service never saw it, so it says nothing of whose the answer is.
                (None, Source::Header(name)) if !is_shown(request, name.as_str()) => return None,
                (None, Source::Cookie(name)) if !is_cookie_shown(request, name.as_bytes()) => {
                    return None;
                }
                (None, _) => request.read_agreed(std::slice::from_ref(source)).one()?,
            };
            push(value.as_bytes());

            if let Source::Cookie(name) = source {
                for pair in shown_cookies(request) {
                    if is_cookie_part(cookie_name(pair), name) {
                        push(pair);
                    }
                }
                // Ends the parts, as none is empty.
                push(b"");
            }
        }
        for field in request.head.headers.fields() {
            if is_credential_header(field.name) || is_method_override(field.name) {
                push(field.name.as_bytes());
                push(field.value().as_bytes());
            }
        }
        Some(key)
    }
}

/// A header that the gateway sets is read as the service gets it, never as the client sent it.
fn part_of(source: &Source) -> Option<Part> {
    match source {
        Source::Ip => Some(Part::Address),
        // HTTP/2 has no such header.
        Source::Header(name) if name == "host" => Some(Part::Host),
        Source::Header(name) => Part::in_header(name.as_str()),
        _ => None,
    }
}
