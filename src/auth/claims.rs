//! What the config demands of a token's claims.

use std::collections::BTreeMap;

use serde_json::Value;

use super::setup::Setup;
use crate::config::{Changes, ClaimPath, is_subset, join, members};
use crate::envelope::{Reason, Refusal};

/// Claims, each with the value that it must have, or a list of values that it may have.
pub type Required = BTreeMap<ClaimPath, Value>;

/// RFC 7519 §4.1.3: one of the token's audiences must be ours. With none configured, any is.
pub fn ensure_audience(accepted: &[String], claims: &Value) -> Result<(), Refusal> {
    let audience = &claims["aud"];
    let is_ours = |named: &Value| accepted.iter().any(|ours| named == ours);
    if accepted.is_empty() || members(audience).iter().any(is_ours) {
        return Ok(());
    }

    let expected = join(accepted, " or ");
    Err(Reason::WrongAudience.because(format!("the audience is {audience}, expected {expected}")))
}

/// A claim that is a list passes if it holds a required value.
pub fn ensure_values(required: &Required, claims: &Value, reason: Reason) -> Result<(), Refusal> {
    for (path, wanted) in required {
        let found = path.find(claims).unwrap_or(&Value::Null);
        let is_wanted = |value| members(wanted).contains(value);
        if !members(found).iter().any(is_wanted) {
            return Err(reason.because(format!("the claim {path} is {found}, expected {wanted}")));
        }
    }
    Ok(())
}

pub fn ensure_present(paths: &[ClaimPath], claims: &Value) -> Result<(), Refusal> {
    for path in paths {
        let is_empty = match path.find(claims) {
            None => true,
            Some(Value::String(text)) => text.is_empty(),
            Some(Value::Array(list)) => list.is_empty(),
            Some(Value::Object(object)) => object.is_empty(),
            Some(_) => false,
        };
        if is_empty {
            let detail = format!("the claim {path} is missing or empty");
            return Err(Reason::MissingClaim.because(detail));
        }
    }
    Ok(())
}

/// Compares a list of which an empty one accepts anything, as `audience` does.
pub fn compare_accepted<T: PartialEq>(key: &str, old: &[T], new: &[T], changes: &mut Changes) {
    let accepts_fewer = old.is_empty() || (!new.is_empty() && is_subset(new, old));
    changes.wider_unless(key, old, new, accepts_fewer);
}

pub fn compare_required(old: &Required, new: &Required, changes: &mut Changes) {
    let keeps_all = old
        .iter()
        .all(|(claim, value)| new.get(claim) == Some(value));
    changes.wider_unless("require", old, new, keeps_all);
}

/// Compares the keys that every method with claims has: where its credential is, what it requires
/// of the claims, and which of them name the caller. `$old` and `$new` are its tables.
macro_rules! compare_claim_keys {
    ($old:expr, $new:expr, $changes:expr) => {{
        let (old, new, changes) = ($old, $new, &mut *$changes);
        $crate::auth::claims::compare_required(&old.require, &new.require, changes);

        let (before, after) = (&old.require_present, &new.require_present);
        let keeps_all = $crate::config::is_subset(before, after);
        changes.wider_unless("require_present", before, after, keeps_all);

        changes.must_stay("token", &old.token, &new.token);
        changes.must_stay("principal", &old.principal, &new.principal);
        changes.must_stay("roles", &old.roles, &new.roles);
        changes.must_stay(
            "roles_separator",
            &old.roles_separator,
            &new.roles_separator,
        );
        changes.must_stay("scopes", &old.scopes, &new.scopes);
        changes.must_stay(
            "forward_credentials",
            &old.forward_credentials,
            &new.forward_credentials,
        );
    }};
}
pub(super) use compare_claim_keys;

/// RFC 8725 §3.9.
pub fn warn_of_any_audience(setup: &mut Setup, audience: &[String]) {
    if audience.is_empty() {
        let message = format!("auth.{} takes tokens meant for any audience", setup.name);
        let help = "set `audience`, or acknowledge this if the tokens have none";
        setup.warn("no-audience", setup.at.clone(), message, help);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_value_matches_whole_and_by_type() {
        let required = Required::from([(ClaimPath("aud".into()), json!(["api", "1"]))]);
        let audiences = ["api".to_owned(), "1".to_owned()];

        for (value, passes) in [
            (json!("api"), true),
            (json!(["web", "api"]), true),
            (json!("API"), false),
            (json!("api web"), false),
            (json!(1), false),
            (json!([["api"]]), false),
            (json!([]), false),
            (json!(null), false),
        ] {
            let claims = json!({ "aud": value });
            let as_required = ensure_values(&required, &claims, Reason::WrongClaim);
            assert_eq!(as_required.is_ok(), passes, "{value}");
            assert_eq!(
                ensure_audience(&audiences, &claims).is_ok(),
                passes,
                "{value}"
            );
        }
    }

    #[test]
    fn an_empty_claim_is_not_present() {
        let claims = json!({ "a": 0, "b": false, "c": "", "d": [], "e": {}, "f": null });
        let is_present =
            |name: &&str| ensure_present(&[ClaimPath((*name).into())], &claims).is_ok();

        let names = ["a", "b", "c", "d", "e", "f", "g"];
        assert_eq!(
            names.into_iter().filter(is_present).collect::<Vec<_>>(),
            ["a", "b"]
        );
    }
}
