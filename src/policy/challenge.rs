//! What a refusal tells the client of how to authenticate.

use http::StatusCode;
use http::header::WWW_AUTHENTICATE;

use super::exchange::Exchange;
use crate::envelope::{Reason, Refusal};
use crate::request::Reply;

impl Exchange<'_> {
    /// A 401 says how to authenticate (RFC 9110 §11.6.1), and a bearer token is told what it
    /// lacks (RFC 6750 §3).
    pub(super) fn challenge(&self, refusal: &Refusal, reply: &mut Reply) {
        if reply.status == StatusCode::UNAUTHORIZED {
            let rejected = refusal.reason != Reason::NoCredential;
            for scheme in &self.policy.schemes {
                reply.set(
                    WWW_AUTHENTICATE,
                    if rejected && *scheme == "Bearer" {
                        "Bearer error=\"invalid_token\""
                    } else {
                        scheme
                    },
                );
            }
        } else if refusal.reason == Reason::MissingScope && self.policy.schemes.contains(&"Bearer")
        {
            let scopes = self
                .policy
                .keys
                .scopes
                .as_deref()
                .unwrap_or_default()
                .join(" ");
            reply.set(
                WWW_AUTHENTICATE,
                &format!("Bearer error=\"insufficient_scope\", scope={scopes:?}"),
            );
        }
    }
}
