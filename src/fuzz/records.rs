//! What an application has written for the gateway: a key's row, and a revocation.

use crate::auth::methods::api_key::row::Row;
use crate::auth::revocation::cut_off_in;

/// A database's row, as JSON.
pub fn row(json: &[u8]) -> Option<()> {
    let entry = Row::read(serde_json::from_slice(json).ok()?)?.entry.ok()?;
    assert!(entry.expires.is_none_or(|time| !time.0.is_nan()));
    Some(())
}

/// The cut-off is one that an `iat` can be compared with.
pub fn revocation(text: &str) {
    assert!(!cut_off_in(text).is_nan());
}
