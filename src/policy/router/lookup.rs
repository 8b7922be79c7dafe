//! Refuses a path that some backend could read as another route's.

use std::sync::Arc;

use http::Method;

use super::Router;
use crate::envelope::{Reason, Refusal};
use crate::policy::route::Route;
use crate::request::path::{self, AmbiguousPath, Spelling};
use crate::request::reading::{self, Backends, Folded, ReadSegment};

const ANOTHER_ROUTE: &str = "Backends could read this path as another route's";

/// The search for the route of a path that has more than one reading.
pub struct Lookup<'l, 'r> {
    pub router: &'l Router,
    pub routes: &'r [Arc<Route>],
    pub host: &'l str,
    pub method: &'l Method,
    pub path: &'l str,
}

impl<'r> Lookup<'_, 'r> {
    pub fn find(&self, spelling: Spelling) -> Result<Option<&'r Arc<Route>>, Refusal> {
        let folded = reading::fold_all(self.path);
        let found = self.route_as_sent(&folded);
        let route = found.map(|route| &**route);

        let keys = route.map(|route| &route.policy.keys);
        if spelling.encoded_control && keys.is_none_or(|keys| keys.encoded_controls != Some(true)) {
            return Err(Reason::AmbiguousPath.because(AmbiguousPath::ControlCharacter));
        }
        let allows_slashes = keys.is_some_and(|keys| keys.encoded_slashes == Some(true));
        Reason::AmbiguousPath.unless(
            !spelling.encoded_slash || allows_slashes,
            "The path has an encoded slash",
        )?;

        let agree = self.broader_routes_yield(&folded, route)
            && self.lenient_readings_agree(&folded, route)
            && self.split_readings_agree(route, allows_slashes);
        Reason::AmbiguousPath.unless(agree, ANOTHER_ROUTE)?;
        Ok(found)
    }

    /// The route that the path means.
    fn route_as_sent(&self, folded: &[Folded]) -> Option<&'r Arc<Route>> {
        let mut is_meant = |index: usize| {
            let pattern = &self.routes[index].pattern;
            pattern.covers(self.method) && pattern.matches(self.path)
        };
        let segments = folded.iter().map(Folded::read);
        let found = self
            .router
            .search(self.host, segments, Backends::Some, &mut is_meant);
        found.map(|index| &self.routes[index])
    }

    /// Whether the policy of `meant` is enough for a backend that misses the meaning. To such a
    /// backend `/%24metadata` is not `/$metadata`, and belongs to a broader route.
    ///
    /// It may be lenient in any other way, as Express is about case. So every route counts that
    /// some reading leads to, as far as the first that all backends would find.
    fn broader_routes_yield(&self, folded: &[Folded], meant: Option<&Route>) -> bool {
        let Some(meant) = meant.filter(|meant| !meant.pattern.is_spelt(self.path)) else {
            return true;
        };
        let Some(readings) = reading::readings(folded.iter().map(Folded::read)) else {
            return false;
        };

        let is_ordinary = !path::escapes_a_letter(self.path);
        let mut is_enough = true;
        let mut ends_the_search = |index: usize| {
            let route = &self.routes[index];
            if !route.pattern.covers(self.method) {
                return false;
            }
            is_enough &=
                meant.stands_for(route) || (is_ordinary && meant.demands_as_much_as(route));
            !is_enough || route.pattern.is_spelt(self.path)
        };
        for reading in readings {
            self.router
                .search(self.host, reading, Backends::Some, &mut ends_the_search);
        }
        is_enough
    }

    fn lenient_readings_agree(&self, folded: &[Folded], route: Option<&Route>) -> bool {
        let agrees = |other: Option<&Route>| is_same(route, other);
        if !self.holds_in_every_reading(folded.iter().map(Folded::read), route, agrees) {
            return false;
        }

        // A backend that resolves `//a/b` as a URL takes `a` for a host. Its path starts after what
        // `strip_prefix` removes.
        let stripped = route.map_or(0, |route| route.policy.strip_segments);
        [0, stripped].into_iter().all(|start| {
            let (before, forwarded) = folded.split_at(start.min(folded.len()));
            if !forwarded.first().is_some_and(Folded::is_empty) {
                return true;
            }
            let after_host = forwarded
                .iter()
                .skip_while(|segment| segment.is_empty())
                .skip(1);
            let segments = before.iter().chain(after_host).map(Folded::read);
            self.holds_in_every_reading(segments, route, agrees)
        })
    }

    /// Split at its encoded slashes, the path may fall to no route, or where such slashes are
    /// allowed to a broader one. It may never reach one that it does not match as sent.
    fn split_readings_agree(&self, route: Option<&Route>, allows_slashes: bool) -> bool {
        if !self.path.contains('%') {
            return true;
        }

        let decoded = path::decode(self.path).replace('\\', "/");
        let split = reading::fold_all(&decoded);
        if allows_slashes && !self.broader_routes_yield(&split, route) {
            return false;
        }

        self.holds_in_every_reading(split.iter().map(Folded::read), route, |other| {
            is_same(route, other)
                || other.is_none_or(|other| allows_slashes && other.pattern.matches(self.path))
        })
    }

    fn holds_in_every_reading<'s>(
        &self,
        segments: impl Iterator<Item = ReadSegment<'s>> + Clone,
        meant: Option<&Route>,
        holds: impl Fn(Option<&Route>) -> bool,
    ) -> bool {
        let Some(mut readings) = reading::readings(segments) else {
            return false;
        };
        let kinds: &[Backends] = if self.router.has_affixes {
            &[Backends::Some, Backends::MostLenient]
        } else {
            &[Backends::Some]
        };

        let mut counts = |index: usize| {
            let route = &self.routes[index];
            route.pattern.covers(self.method) && !self.may_hide_another(route, meant)
        };
        readings.all(|reading| {
            kinds.iter().all(|backends| {
                let found = self
                    .router
                    .search(self.host, reading.clone(), *backends, &mut counts);
                holds(found.map(|index| &*self.routes[index]))
            })
        })
    }

    /// Whether `route` is another pattern of the list of `meant`, and one that only some backends
    /// find. The others go on to the next route, so that one must agree as well.
    fn may_hide_another(&self, route: &Route, meant: Option<&Route>) -> bool {
        meant.is_some_and(|meant| !std::ptr::eq(meant, route) && meant.stands_for(route))
            && !route.pattern.is_spelt(self.path)
    }
}

fn is_same(route: Option<&Route>, other: Option<&Route>) -> bool {
    match (route, other) {
        (Some(route), Some(other)) => route.stands_for(other),
        (None, None) => true,
        _ => false,
    }
}
