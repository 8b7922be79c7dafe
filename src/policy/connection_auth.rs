//! Recognises the authentication schemes that sign in a backend's connection, not one request.
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};

use super::exchange::Exchange;
use crate::base::headers::HeaderList;
use crate::request::tokens;
use crate::upstream::{Owner, Principal, Upstream};

/// A scheme's name is read in any case (RFC 9110 §11.1).
const SCHEMES: [&[u8]; 4] = [b"NTLM", b"Negotiate", b"Nego2", b"Kerberos"];

impl Exchange<'_> {
    /// Whether the request, as it is forwarded, may sign in the connection that carries it.
    pub fn signs_connection_in(&self) -> bool {
        let mut sent = self.request.head.headers.get_all(AUTHORIZATION);
        if sent.any(|line| is_connection_bound(line.as_bytes()))
            && self.passes(AUTHORIZATION.as_str())
        {
            return true;
        }

        // The route itself may write the header.
        for (name, value) in &self.policy.request_edits.set {
            if name.0 == AUTHORIZATION && is_connection_bound(value.as_bytes()) {
                return true;
            }
        }
        for (name, sources) in self.policy.keys.forward_headers.iter().flatten() {
            if name.0 == AUTHORIZATION
                && let Some(value) = sources.iter().find_map(|source| self.header_text(source))
                && is_connection_bound(value.as_bytes())
            {
                return true;
            }
        }
        false
    }

    /// All that tells this request's sender from others on the same client connection.
    pub fn connection_owner(&self, upstream: &Upstream) -> Owner {
        let mut principals = Vec::new();
        for identity in self
            .caller
            .identities()
            .chain(self.disregarded.identities())
        {
            principals.push(Principal {
                authenticator: identity.auth.clone(),
                name: identity.principal.clone(),
                tenant: identity.tenant.clone(),
            });
        }

        Owner {
            upstream: upstream.name.clone(),
            address: self.request.client.ip,
            principals,
        }
    }
}

/// Whether a response offers such a scheme, among any others (RFC 9110 §11.6.1).
pub fn challenges_connection(headers: &HeaderList) -> bool {
    tokens(headers, WWW_AUTHENTICATE).any(is_connection_bound)
}

/// What follows the name is not looked at, since a backend may be lenient about it. A false match
/// costs a connection, and a missed one lends out a sign-in.
fn is_connection_bound(value: &[u8]) -> bool {
    let value = value.trim_ascii_start();
    SCHEMES.iter().any(|scheme| {
        let start = value.get(..scheme.len());
        start.is_some_and(|start| start.eq_ignore_ascii_case(scheme))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_challenge_is_found_in_any_case_and_anywhere_in_a_list() {
        for (value, expected) in [
            ("NTLM", true),
            ("ntlm\tTlRMTVNTUAAC", true),
            ("KERBEROS", true),
            ("Basic realm=\"a\", Negotiate", true),
            ("Basic realm=\"NTLM\"", false),
            ("Bearer", false),
            ("", false),
        ] {
            let headers = HeaderList::of(&[("www-authenticate", value)]);
            assert_eq!(challenges_connection(&headers), expected, "{value}");
        }
    }
}
