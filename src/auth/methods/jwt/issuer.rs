//! Whose tokens an authenticator takes (RFC 7519 §4.1.1, RFC 8725 §3.8).

use serde_json::Value;

use crate::config::join;
use crate::envelope::{Reason, Refusal, quote};

/// With no issuer configured, any is accepted.
pub fn ensure_issuer(accepted: &[String], claims: &Value) -> Result<(), Refusal> {
    let issuer = &claims["iss"];
    if accepted.is_empty() || accepted.iter().any(|known| issuer == known) {
        return Ok(());
    }

    let found = issuer.as_str().map_or("missing".into(), quote);
    let expected = join(accepted, " or ");
    Err(Reason::WrongIssuer.because(format!("the issuer is {found}, expected {expected}")))
}
