//! Whether one route's checks are enough for a request that a backend may take for another's.

use super::compiled::Policy;
use super::route::Route;
use crate::config::route::{AuthRule, CsrfMode};
use crate::config::{ShortOrTable, Source, is_subset};

impl Route {
    /// Whether a request is judged alike by both: they are one route, or are listed together and no
    /// check reads their parameters.
    pub(super) fn stands_for(&self, other: &Self) -> bool {
        std::ptr::eq(self, other) || (self.is_listed_with(other) && !other.reads_a_parameter())
    }

    /// Whether whatever passes this route would pass `other`. A key counts as a demand unless it is
    /// known here not to be one.
    pub(super) fn demands_as_much_as(&self, other: &Self) -> bool {
        self.demands_all_but(&[], other)
    }

    /// As [`Self::demands_as_much_as`], whatever `other` has for the `waived` keys.
    pub(super) fn demands_all_but(&self, waived: &[&str], other: &Self) -> bool {
        let (ours, theirs) = (&self.policy.keys, &other.policy.keys);
        if other.reads_a_parameter() || (self.policy.is_shadow() && !other.policy.is_shadow()) {
            return false;
        }

        theirs.beyond(ours).into_iter().all(|key| match key {
            "auth" => theirs.auth == Some(AuthRule::Anonymous),
            "csrf" => theirs.csrf == Some(ShortOrTable::Short(CsrfMode::Off)),
            "limits" => is_subset(
                theirs.limits.as_deref().unwrap_or_default(),
                ours.limits.as_deref().unwrap_or_default(),
            ),
            "cors" => theirs
                .cors
                .as_ref()
                .and_then(ShortOrTable::table)
                .is_none_or(|cors| !cors.refuse_unlisted),
            "upstream" | "respond" | "timeout" | "strip_prefix" | "rewrite" | "map_redirects"
            | "encoded_slashes" | "encoded_controls" | "shadow" | "errors" | "error_codes"
            | "limit_headers" | "half_close" => true,
            _ => waived.contains(&key),
        })
    }

    fn reads_a_parameter(&self) -> bool {
        let mut params = self.pattern.params();
        params.any(|name| self.policy.reads_parameter(name))
    }
}

impl Policy {
    /// Whether a path parameter is checked, counted by, or told to the backend in a header.
    pub fn reads_parameter(&self, name: &str) -> bool {
        let validation = self.keys.validate.as_ref().and_then(ShortOrTable::table);
        let is_named = |source: &&Source| matches!(source, Source::Path(read) if read == name);

        validation.is_some_and(|rules| rules.path.is_some() || rules.openapi.is_some())
            || self.sources_read().iter().any(is_named)
    }

    /// Every source that the policy checks, counts by, or passes to the backend.
    pub fn sources_read(&self) -> Vec<&Source> {
        let keys = &self.keys;
        let mut sources = Vec::from_iter(self.forwarded_sources());

        sources.extend(keys.unverified_tenant.as_deref().unwrap_or_default());
        if let Some(rule) = keys.tenant_match.as_ref().and_then(ShortOrTable::table) {
            sources.extend(rule.value.iter());
        }
        for limit in self.early_limits.iter().chain(&self.late_limits) {
            sources.extend(limit.config.by.iter());
        }
        for auth in &self.authenticators {
            sources.extend(auth.method.sources());
            sources.extend(auth.method.compared_sources());
            sources.extend(auth.config.common().tenant_match);
        }
        sources
    }
}
