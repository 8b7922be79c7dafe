//! The policy keys that say what a client is told.

use std::collections::BTreeSet;

use super::headers;
use super::values::Pair;
use crate::config::route::{
    ErrorCodes, ErrorOverride, Errors, HeaderEdits, LimitHeaders, UpstreamErrors,
};
use crate::config::{Changes, ShortOrTable};
use crate::policy::Gateway;

pub fn errors(old: Option<Errors>, new: Option<Errors>, changes: &mut Changes) {
    let Errors {
        format,
        upstream,
        reasons,
    } = new.unwrap_or_default();
    let old = old.unwrap_or_default();

    // A backend's own error may hold a stack trace.
    let hides_backend = upstream == UpstreamErrors::Rewrite || old.upstream == UpstreamErrors::Pass;
    changes.wider_unless("errors.upstream", &old.upstream, &upstream, hides_backend);
    changes.wider_if_on("errors.reasons", old.reasons, reasons);
    changes.harmless("errors.format", &old.format, &format);
}

/// However a refusal is worded, the request stays refused.
pub fn error_codes(old: &Option<ErrorCodes>, new: &Option<ErrorCodes>, changes: &mut Changes) {
    let failures: BTreeSet<_> = old.iter().chain(new).flat_map(ErrorCodes::keys).collect();

    for failure in failures {
        let ErrorOverride {
            code,
            message,
            status,
        } = override_of(new, failure);
        let old = override_of(old, failure);

        let key = format!("error_codes.{failure}");
        changes.harmless(&key, &old.code, &code);
        changes.harmless(&key, &old.message, &message);
        changes.harmless(&key, &old.status, &status);
    }
}

fn override_of(codes: &Option<ErrorCodes>, failure: &str) -> ErrorOverride {
    match codes.as_ref().and_then(|codes| codes.get(failure)) {
        None => ErrorOverride::default(),
        Some(ShortOrTable::Table(table)) => table.clone(),
        Some(ShortOrTable::Short(code)) => ErrorOverride {
            code: Some(code.clone()),
            ..ErrorOverride::default()
        },
    }
}

pub fn limit_headers(old: Option<LimitHeaders>, new: Option<LimitHeaders>, changes: &mut Changes) {
    let LimitHeaders { style, reset } = new.unwrap_or_default();
    let old = old.unwrap_or_default();

    changes.harmless("limit_headers.style", &old.style, &style);
    changes.harmless("limit_headers.reset", &old.reset, &reset);
}

/// Setting or removing a header can undo a protection, such as the backend's own CSP. Ceasing to
/// can drop one, or reveal something.
pub fn response_headers(
    gateways: Pair<&Gateway>,
    old: &Option<HeaderEdits>,
    new: &Option<HeaderEdits>,
    changes: &mut Changes,
) {
    let HeaderEdits { set, remove } = &new.clone().unwrap_or_default();
    let old = old.clone().unwrap_or_default();

    changes.must_keep_members("response_headers.remove", &old.remove, remove);
    headers::compare_values(gateways, "response_headers.set", &old.set, set, changes);
}
