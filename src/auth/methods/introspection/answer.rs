//! Reads what a provider says of a token (RFC 7662 §2.2).

use std::time::Duration;

use http::StatusCode;
use serde_json::Value;

use crate::auth::validity::{Validity, time};
use crate::outbound::FetchError;
use crate::request::Strict;

/// The members in which providers name a token's kind: the standard one, then Hydra's and
/// Cognito's, OpenIddict's, and Keycloak's.
const KIND_MEMBERS: [&str; 4] = ["token_type", "token_use", "token_usage", "typ"];
/// Words in the name of a kind that is not an access token. Keycloak's "Offline" is a refresh token.
const OTHER_KINDS: [&str; 6] = [
    "refresh",
    "refreshtoken",
    "offline",
    "id",
    "idtoken",
    "code",
];

/// The answer for an active token.
#[derive(Debug)]
pub struct Active {
    pub claims: Value,
    pub validity: Validity,
}

/// Why a provider has said neither yes nor no. None repeats the answer, which may hold the token.
#[derive(Debug, thiserror::Error)]
pub enum ProviderError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("the provider answered {0}; check `client_id`, `client_secret` and `client_auth`")]
    ClientRefused(StatusCode),
    #[error("the answer is not JSON, or repeats a member")]
    NotJson,
    #[error("the answer's `active` is neither true nor false")]
    NoVerdict,
    #[error("the answer's `{0}` is not a time")]
    NotATime(&'static str),
}

/// `None` for a token that is not active.
pub fn read(
    status: StatusCode,
    body: &[u8],
    leeway: Duration,
) -> Result<Option<Active>, ProviderError> {
    let json = serde_json::from_slice(body).map(|Strict(json)| json);
    let claims = match (status.as_u16(), json) {
        (200, json) => json.map_err(|_| ProviderError::NotJson)?,
        // These blame the token, and a client must not be able to make the provider look down.
        (400..=404, Ok(answer)) if blames_token(status, &answer) => return Ok(None),
        (413, _) => return Ok(None),
        (401 | 403, _) => return Err(ProviderError::ClientRefused(status)),
        _ => return Err(FetchError::Status(status).into()),
    };

    match claims["active"] {
        Value::Bool(true) => {}
        Value::Bool(false) => return Ok(None),
        _ => return Err(ProviderError::NoVerdict),
    }

    // Some providers write an optional member that they lack as null.
    let time_of = |name: &'static str| {
        let claim = claims.get(name).filter(|claim| !claim.is_null());
        time(name, claim).map_err(|_| ProviderError::NotATime(name))
    };
    let validity = Validity::new(time_of("nbf")?, time_of("exp")?, leeway);
    Ok(Some(Active { claims, validity }))
}

/// RFC 7662 §2.3 wants a 200 for a bad token, but not every provider gives one. With a 401,
/// `invalid_token` is about the gateway's own bearer token.
fn blames_token(status: StatusCode, answer: &Value) -> bool {
    match answer["error"].as_str() {
        Some("invalid_token" | "unsupported_token_type") => status == StatusCode::BAD_REQUEST,
        Some(_) => false,
        None => answer["active"] == false,
    }
}

/// The token's kind, if the answer says that it is no access token. A provider also calls a refresh
/// token active, whatever the hint (RFC 7662 §2.1).
pub fn other_kind(claims: &Value) -> Option<&str> {
    let is_other = |word: &str| {
        OTHER_KINDS
            .iter()
            .any(|kind| word.eq_ignore_ascii_case(kind))
    };
    let mut kinds = KIND_MEMBERS.iter().filter_map(|name| claims[name].as_str());
    kinds.find(|kind| kind.split(|c: char| !c.is_alphanumeric()).any(is_other))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_plain_yes_is_active() {
        let (active, inactive, nonsense) = (Some(true), Some(false), None);

        for (status, body, expected) in [
            (200, r#"{"active":true}"#, active),
            (200, r#"{"active":true,"exp":null}"#, active),
            (200, r#"{"active":false,"sub":"ann"}"#, inactive),
            (400, r#"{"error":"unsupported_token_type"}"#, inactive),
            (400, r#"{"error":"invalid_token"}"#, inactive),
            (401, r#"{"active":false}"#, inactive),
            (413, "", inactive),
            (401, r#"{"error":"invalid_token"}"#, nonsense),
            (
                401,
                r#"{"active":false,"error":"invalid_client"}"#,
                nonsense,
            ),
            (401, r#"{"active":true}"#, nonsense),
            (429, r#"{"active":false}"#, nonsense),
            (200, r#"{"active":"true"}"#, nonsense),
            (200, r#"{"active":1}"#, nonsense),
            (200, r#"{"active":false,"active":true}"#, nonsense),
            (200, r#"{"active":true,"exp":"1"}"#, nonsense),
            (200, r#"[{"active":true}]"#, nonsense),
            (200, "{}", nonsense),
            (201, r#"{"active":true}"#, nonsense),
            (400, r#"{"error":"invalid_client"}"#, nonsense),
            (500, r#"{"active":true}"#, nonsense),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            let answer = read(status, body.as_bytes(), Duration::ZERO).ok();
            assert_eq!(answer.map(|answer| answer.is_some()), expected, "{body}");
        }
    }

    #[test]
    fn providers_name_other_kinds_of_token_in_their_own_ways() {
        for (member, kind, is_other) in [
            ("token_type", "Bearer", false),
            ("token_type", "DPoP", false),
            ("token_type", "access_token", false),
            ("typ", "at+jwt", false),
            ("token_type", "refresh_token", true),
            ("token_type", "Refresh", true),
            (
                "token_type",
                "urn:ietf:params:oauth:token-type:id_token",
                true,
            ),
            ("token_use", "refresh_token", true),
            ("token_usage", "authorization_code", true),
            ("typ", "Offline", true),
            ("typ", "ID", true),
        ] {
            let claims = json!({ member: kind });
            assert_eq!(other_kind(&claims).is_some(), is_other, "{claims}");
        }
    }
}
