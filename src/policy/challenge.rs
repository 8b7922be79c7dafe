//! What a refusal tells the client of how to authenticate.

use http::StatusCode;
use http::header::WWW_AUTHENTICATE;

use super::exchange::Exchange;
use crate::auth::Authenticator;
use crate::config::Source;
use crate::envelope::{Reason, Refusal};
use crate::request::Reply;

const BASIC: &str = "Basic";
const BEARER: &str = "Bearer";

/// The schemes that a route offers, each once.
#[derive(Default)]
pub struct Challenges(Vec<Challenge>);

struct Challenge {
    scheme: String,
    /// The whole value of `WWW-Authenticate`.
    text: String,
}

impl Challenges {
    /// Offers the scheme of each of the authenticator's sources.
    pub fn offer(&mut self, authenticator: &Authenticator) {
        let method = &authenticator.method;
        let realm = method.realm().unwrap_or(&authenticator.name);

        if method.sources().is_empty() {
            self.add(method.challenge(), realm);
        }
        for source in method.sources() {
            let scheme = match source {
                Source::Basic | Source::BasicUser => BASIC,
                Source::Bearer => BEARER,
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
            _ => (self.0.len(), scheme.into()),
        };
        let scheme = scheme.into();
        self.0.insert(place, Challenge { scheme, text });
    }

    fn has(&self, scheme: &str) -> bool {
        let mut offered = self.0.iter();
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
    /// A 401 says how to authenticate (RFC 9110 §11.6.1), and a bearer token is told what it
    /// lacks (RFC 6750 §3).
    pub(super) fn challenge(&self, refusal: &Refusal, reply: &mut Reply) {
        let challenges = &self.policy.challenges;

        if reply.status == StatusCode::UNAUTHORIZED {
            let was_rejected = refusal.reason != Reason::NoCredential;
            for challenge in &challenges.0 {
                if was_rejected && challenge.scheme == BEARER {
                    reply.set(WWW_AUTHENTICATE, r#"Bearer error="invalid_token""#);
                } else {
                    reply.set(WWW_AUTHENTICATE, &challenge.text);
                }
            }
        } else if refusal.reason == Reason::MissingScope && challenges.has(BEARER) {
            let scopes = self.policy.keys.scopes.as_deref().unwrap_or_default();
            let scopes = quoted(&scopes.join(" "));
            let text = format!(r#"Bearer error="insufficient_scope", scope={scopes}"#);
            reply.set(WWW_AUTHENTICATE, &text);
        }
    }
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
