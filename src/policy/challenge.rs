//! What a refusal tells the client of how to authenticate.

use std::cmp::Reverse;

use http::StatusCode;
use http::header::WWW_AUTHENTICATE;
use url::Url;

use super::exchange::Exchange;
use crate::auth::{Authenticator, DPOP, WELL_KNOWN_PATH, is_dpop_scheme};
use crate::config::{Source, join};
use crate::envelope::{Reason, Refusal};
use crate::jose::JwtAlgorithm;
use crate::request::{Reply, host_of};

const BASIC: &str = "Basic";
const BEARER: &str = "Bearer";
const INSUFFICIENT_SCOPE: &str = "insufficient_scope";

/// The schemes that a route offers, each once.
#[derive(Default)]
pub struct Challenges {
    schemes: Vec<Challenge>,
    /// Where there are any, DPoP is offered after the other schemes.
    dpop_algorithms: Vec<JwtAlgorithm>,
    /// Of the authenticators' resources.
    metadata_urls: Vec<Url>,
}

struct Challenge {
    scheme: String,
    /// The value of `WWW-Authenticate`, less what depends on the request.
    text: String,
}

impl Challenges {
    pub fn offer(&mut self, authenticator: &Authenticator) {
        let binding = authenticator.facts.binding.as_ref();
        if !binding.is_some_and(|offer| offer.is_dpop_only()) {
            self.offer_sources(authenticator);
        }
        for algorithm in binding.iter().flat_map(|offer| &offer.algorithms) {
            if !self.dpop_algorithms.contains(algorithm) {
                self.dpop_algorithms.push(*algorithm);
            }
        }

        if let Some(resource) = &authenticator.facts.resource {
            self.metadata_urls.push(resource.metadata_url.clone());
        }
        // MCP clients look for the metadata in the first challenge alone.
        if !self.metadata_urls.is_empty() {
            self.schemes.sort_by_key(|offered| offered.scheme != BEARER);
        }
    }

    /// Offers the scheme of each of the authenticator's sources.
    fn offer_sources(&mut self, authenticator: &Authenticator) {
        let method = &authenticator.method;
        let realm = method.realm().unwrap_or(&authenticator.name);

        if method.sources().is_empty() {
            self.add(method.challenge(), realm);
        }
        for source in method.sources() {
            let scheme = match source {
                Source::Basic | Source::BasicUser => BASIC,
                Source::Bearer => BEARER,
                _ if is_dpop_scheme(source) && authenticator.facts.binding.is_some() => continue,
                Source::Scheme(name) => name,
                _ => method.challenge(),
            };
            self.add(scheme, realm);
        }
    }

    fn add(&mut self, scheme: &str, realm: &str) {
        if self.has(scheme) {
            return;
        }

        // Some clients give up at the first scheme that they cannot use (RFC 9110 §11.3), so the
        // one that all of them know comes first.
        let (place, text) = match scheme {
            BASIC => (0, basic_challenge(realm)),
            _ => (self.schemes.len(), scheme.into()),
        };
        let scheme = scheme.into();
        self.schemes.insert(place, Challenge { scheme, text });
    }

    fn has(&self, scheme: &str) -> bool {
        let mut offered = self.schemes.iter();
        offered.any(|challenge| challenge.scheme.eq_ignore_ascii_case(scheme))
    }
}

/// RFC 7617 §2 and §2.1.
fn basic_challenge(realm: &str) -> String {
    format!(r#"Basic realm={}, charset="UTF-8""#, quoted(realm))
}

/// A quoted string (RFC 9110 §5.6.4), which cannot hold a control character.
fn quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars().filter(|character| !character.is_control()) {
        if matches!(character, '"' | '\\') {
            quoted.push('\\');
        }
        quoted.push(character);
    }
    quoted.push('"');
    quoted
}

impl Exchange<'_> {
    /// A 401 says how to authenticate (RFC 9110 §11.6.1), and an access token is told what it
    /// lacks (RFC 6750 §3), under the scheme that it came by (RFC 9449 §7.2).
    pub(super) fn challenge(&self, refusal: &Refusal, reply: &mut Reply) {
        let challenges = &self.policy.challenges;
        let offers_dpop = !challenges.dpop_algorithms.is_empty();
        let is_dpop_request = offers_dpop
            && (self.request.authorization(DPOP).one().is_some() || !challenges.has(BEARER));
        let used = if is_dpop_request { DPOP } else { BEARER };

        if reply.status == StatusCode::UNAUTHORIZED {
            let error = match refusal.reason {
                Reason::NoCredential => None,
                Reason::InvalidProof | Reason::ReplayedProof => Some("invalid_dpop_proof"),
                _ => Some("invalid_token"),
            };
            let for_token = |scheme| self.token_challenge(scheme, error.filter(|_| scheme == used));

            for challenge in &challenges.schemes {
                match &*challenge.scheme {
                    BEARER => reply.set(WWW_AUTHENTICATE, &for_token(BEARER)),
                    _ => reply.set(WWW_AUTHENTICATE, &challenge.text),
                }
            }
            if offers_dpop {
                reply.set(WWW_AUTHENTICATE, &for_token(DPOP));
            }
        } else if refusal.reason == Reason::MissingScope && (offers_dpop || challenges.has(BEARER))
        {
            let text = self.token_challenge(used, Some(INSUFFICIENT_SCOPE));
            reply.set(WWW_AUTHENTICATE, &text);
        }
    }

    /// RFC 6750 §3, RFC 9449 §7.1 and RFC 9728 §5.1.
    fn token_challenge(&self, scheme: &str, error: Option<&str>) -> String {
        let metadata_url = self.metadata_url();
        let mut parameters = Vec::from_iter(error.map(|error| ("error", quoted(error))));

        // A client that is about to sign in asks for these.
        let scopes = self.policy.keys.scopes.as_deref().unwrap_or_default();
        if !scopes.is_empty() && (metadata_url.is_some() || error == Some(INSUFFICIENT_SCOPE)) {
            parameters.push(("scope", quoted(&scopes.join(" "))));
        }
        if let Some(url) = metadata_url {
            parameters.push(("resource_metadata", quoted(url.as_str())));
        }
        if scheme == DPOP {
            let algorithms = join(&self.policy.challenges.dpop_algorithms, " ");
            parameters.push(("algs", quoted(&algorithms)));
        }

        let mut text = String::from(scheme);
        for (index, (name, value)) in parameters.iter().enumerate() {
            let separator = if index == 0 { " " } else { ", " };
            text.extend([separator, name, "=", value]);
        }
        text
    }

    /// Of a route's resources, the one nearest to the URL that was asked for, or else the first.
    /// A client must reject the metadata of any other (RFC 9728 §3.3).
    fn metadata_url(&self) -> Option<&Url> {
        let urls = &self.policy.challenges.metadata_urls;
        if urls.len() < 2 {
            return urls.first();
        }

        let request = &self.request;
        let host = host_of(request.client.host.unwrap_or(request.head.authority));
        let path = [request.client.prefix, request.head.path].concat();
        urls.iter().min_by_key(|url| {
            let is_at_host = url.host_str() == host.as_deref();
            Reverse((is_at_host, shared_length(url, &path)))
        })
    }
}

/// The length of the path of the resource that `metadata_url` describes, if `path` is at or below it.
fn shared_length(metadata_url: &Url, path: &str) -> Option<usize> {
    let own = metadata_url.path().strip_prefix(WELL_KNOWN_PATH)?;
    let own = own.trim_end_matches('/');
    let rest = path.strip_prefix(own)?;
    (rest.is_empty() || rest.starts_with('/')).then_some(own.len())
}

#[cfg(test)]
mod tests {
    use super::quoted;

    #[test]
    fn text_stays_within_its_quotes() {
        for (text, expected) in [
            ("read write", r#""read write""#),
            (r#"a"b\c"#, r#""a\"b\\c""#),
            ("e\u{301}", "\"e\u{301}\""),
            ("a\r\nX: y", r#""aX: y""#),
        ] {
            assert_eq!(quoted(text), expected);
        }
    }
}
