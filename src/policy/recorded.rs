//! How the stages treat a request from a log. A check that needs more than the log holds is left
//! out and listed, and never refuses for the want of it.

use super::authenticate::Rule;
use super::exchange::Exchange;
use super::gateway::Gateway;
use crate::config::{ShortOrTable, Source};
use crate::envelope::{Reason, Refusal};
use crate::limit::Limit;
use crate::request::Recorded;

impl Exchange<'_> {
    /// Whether this is a replay, and `needs` finds something missing for `check`.
    pub(super) fn leaves_out(
        &self,
        check: &'static str,
        needs: impl FnOnce(&Recorded) -> Option<&'static str>,
    ) -> bool {
        let Some(recorded) = self.request.recorded() else {
            return false;
        };
        let missing = needs(recorded).inspect(|needs| recorded.leave_out(check, needs));
        missing.is_some()
    }

    /// The verdict of a check that is left out: it passes, unless shadow mode saw it fail for one
    /// of these `reasons`.
    pub(super) fn as_shadowed(&self, reasons: &[Reason]) -> Result<(), Refusal> {
        match self.request.recorded().and_then(|log| log.shadowed) {
            Some(reason) if reasons.contains(&reason) => Err(reason.because("as the log says")),
            _ => Ok(()),
        }
    }

    /// Lists the checks that a replayed request passes for having no headers and no body.
    pub fn list_checks_of_headers(&self) {
        let policy = self.policy;
        let redirects = !matches!(
            policy.keys.https_redirect,
            None | Some(ShortOrTable::Short(false))
        );
        for (check, applies, needs) in [
            ("https_redirect", redirects, "schemes"),
            ("cors", policy.cors.is_some(), "headers"),
            ("max_body", policy.keys.max_body.is_some(), "bodies"),
        ] {
            self.leaves_out(check, |_| applies.then_some(needs));
        }
    }

    pub(super) fn leaves_out_limit(&self, limit: &Limit) -> bool {
        let Some(recorded) = self.request.recorded() else {
            return false;
        };
        if recorded.counting.is_none() {
            return true;
        }

        let mut sources = limit.config.by.iter().chain(&limit.config.tier);
        let missing = sources.find_map(|source| recorded.lacks(source));
        let missing = missing.or(limit.charge().map(|_| "responses"));
        let check = || format!("limit.{}", limit.name);
        let missing = missing.inspect(|needs| recorded.leave_out(check(), needs));
        missing.is_some()
    }

    pub(super) fn leaves_out_choice(&self, source: &Source) -> bool {
        let is_only_named = self.policy.keys.unverified_tenant.is_some();
        self.leaves_out("upstream", |recorded| match source {
            Source::Tenant if is_only_named && recorded.caller().is_none() => Some("headers"),
            _ => recorded.lacks(source),
        })
    }

    /// Which run of the gateway a replayed request is of, where a restart empties `limit`.
    pub(super) fn run_counted_in(&self, limit: &Limit) -> Option<u32> {
        let counting = self.request.recorded()?.counting?;
        let outlives_restarts = limit.config.store.is_some() || limit.config.quota.is_some();
        (!outlives_restarts).then_some(counting.restarts)
    }
}

impl Gateway {
    /// Whether an authenticator answers this path itself, on some host.
    pub fn has_endpoint(&self, path: &str) -> bool {
        self.endpoints.has(path)
    }

    /// The authenticators that some route demands together with this one.
    pub fn demanded_with(&self, name: &str) -> Vec<String> {
        let mut names = Vec::new();
        for route in self.routes().iter() {
            route.policy.rule.list_groups_of(name, &mut names);
        }
        names.sort_unstable();
        names.dedup();
        names
    }
}

impl Rule {
    fn list_groups_of(&self, name: &str, names: &mut Vec<String>) {
        match self {
            Self::Any(rules) => rules
                .iter()
                .for_each(|rule| rule.list_groups_of(name, names)),
            Self::All(_) if self.members().contains(&name) => {
                names.extend(self.members().into_iter().map(String::from));
            }
            _ => {}
        }
    }

    fn members(&self) -> Vec<&str> {
        match self {
            Self::Anonymous => Vec::new(),
            Self::One(authenticator) => vec![&authenticator.name],
            Self::Any(rules) | Self::All(rules) => rules.iter().flat_map(Self::members).collect(),
        }
    }
}
