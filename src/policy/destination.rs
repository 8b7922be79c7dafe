//! `map_redirects` in a request: the `Destination` of WebDAV's `COPY` and `MOVE` (RFC 4918 §10.3),
//! and the URLs in its `If` (§10.4).
//!
//! A backend writes to the destination on the strength of this request's checks. So it must be a
//! path that the same checks would have let the caller write to. Nor may the request read or delete
//! its source, if a `GET` or a `DELETE` would have been refused.

use std::iter;
use std::sync::Arc;

use http::{HeaderName, Method};

use super::exchange::Exchange;
use super::pipeline::Admitted;
use super::reference::{Reference, is_same_authority};
use super::route::Route;
use crate::config::Source;
use crate::envelope::{Reason, Refusal};
use crate::request::{HeaderSink, StepResult, host_of, path};
use crate::upstream::Server;

static DESTINATION: HeaderName = HeaderName::from_static("destination");
static IF: HeaderName = HeaderName::from_static("if");

/// Policy keys that only change a response's headers, and so keep nobody from a resource.
const RESPONSE_KEYS: &[&str] = &["response_headers", "security_headers", "hsts"];

/// Further ones in a line are left as they are.
const MAX_TAGS: usize = 64;

/// A `Destination` or a resource tag that has passed, as the backend is to get it.
pub struct Destination {
    /// Whether the client wrote a whole URL, which some backends demand.
    is_absolute: bool,
    /// Without a server's base path.
    backend_path: String,
}

impl Exchange<'_> {
    pub(super) fn check_destination(&mut self) -> Result<(), Refusal> {
        let Some(route) = self.route.filter(|route| route.policy.maps_redirects()) else {
            return Ok(());
        };
        if !self.request.head.headers.contains_key(&DESTINATION) {
            return Ok(());
        }

        match self.map_destination(route) {
            Ok(destination) => {
                self.trace("map_redirects", StepResult::Passed, || {
                    "the Destination is within the route".into()
                });
                self.destination = Some(destination.into());
                Ok(())
            }
            Err(refusal) => self.judge("map_redirects", Err(refusal), ""),
        }
    }

    fn map_destination(&self, route: &Route) -> Result<Destination, Refusal> {
        let Some(url) = self.sent_destination() else {
            let detail = "The Destination must be one URL or path, with no query or fragment";
            return Err(Reason::MalformedRequest.because(detail));
        };
        let outside = || Reason::AmbiguousPath.because("The Destination is outside this route");

        let public = self.routed_path(&url).ok_or_else(outside)?;
        let target = self.route_within(route, public).ok_or_else(outside)?;

        // The destination is written, and what was there is deleted (RFC 4918 §9.8.4).
        let is_covered = |method| self.covers(route, method, public);
        if !is_covered(&Method::PUT) || !is_covered(&Method::DELETE) {
            return Err(outside());
        }
        Reason::AmbiguousPath.unless(
            self.covers_source(route, public),
            "Another route guards what is to be copied or moved",
        )?;

        Ok(Destination {
            is_absolute: url.authority.is_some(),
            backend_path: target.backend_path(public)?,
        })
    }

    fn sent_destination(&self) -> Option<Reference<'_>> {
        let mut lines = self.request.head.headers.get_all(&DESTINATION);
        let (Some(line), None) = (lines.next(), lines.next()) else {
            return None;
        };

        let url = Reference::parse(std::str::from_utf8(line.as_bytes()).ok()?)?;
        (url.path.starts_with('/') && url.tail.is_empty()).then_some(url)
    }

    /// The URL's path as routes match it. `None` for another host's, since many backends ignore the
    /// host, and would take the path for their own.
    fn routed_path<'u>(&self, url: &Reference<'u>) -> Option<&'u str> {
        if let Some(authority) = url.authority
            && !is_same_authority(authority, self.public_authority())
            && !is_same_authority(authority, self.request.head.authority)
        {
            return None;
        }

        Some(match path::below(url.path, self.request.client.prefix) {
            Some("") => "/",
            Some(below) => below,
            None => url.path,
        })
    }

    /// The route that another request to this host would take.
    fn route_for(&self, method: &Method, public: &str) -> Result<Option<Arc<Route>>, Refusal> {
        let host = host_of(self.request.head.authority).unwrap_or_default();
        Ok(self.gateway.routes().find(&host, method, public)?.cloned())
    }

    /// The pattern of `route` that takes the path, if the request's checks hold for it too.
    fn route_within(&self, route: &Route, public: &str) -> Option<Arc<Route>> {
        let head = &self.request.head;
        let target = self.route_for(head.method, public).ok()??;
        are_judged_alike((route, head.path), (&target, public)).then_some(target)
    }

    /// Whether no route would keep from the backend another request of a caller who passed `route`.
    fn covers(&self, route: &Route, method: &Method, public: &str) -> bool {
        let yields = |guard: Arc<Route>| {
            // A fixed answer to every method gets only what `route` leaves over, as a 405 would.
            let blocks = guard.policy.upstream.is_none() && !guard.pattern.methods.is_empty();
            guard.is_listed_with(route) || (!blocks && route.demands_all_but(RESPONSE_KEYS, &guard))
        };
        self.route_for(method, public)
            .is_ok_and(|guard| guard.is_none_or(yields))
    }

    /// Both methods show the source at the destination, and `MOVE` deletes it (RFC 4918 §9.9).
    fn covers_source(&self, route: &Route, destination: &str) -> bool {
        let source = self.request.head.path;
        let keeps_its_readers = || {
            let readers = [source, destination].map(|path| self.route_for(&Method::GET, path));
            let [Ok(Some(old)), Ok(Some(new))] = readers else {
                return false;
            };
            are_judged_alike((&old, source), (&new, destination))
        };
        let may_show = || self.covers(route, &Method::GET, source) || keeps_its_readers();

        let head = &self.request.head;
        let mut methods =
            iter::once(head.method.clone()).chain(head.overridden_methods().flatten());
        methods.all(|method| match method.as_str() {
            "COPY" => may_show(),
            "MOVE" => may_show() && self.covers(route, &Method::DELETE, source),
            _ => true,
        })
    }

    pub(super) fn add_destination(
        &self,
        admitted: &Admitted,
        server: &Server,
        out: &mut impl HeaderSink,
    ) {
        if !self.policy.maps_redirects() {
            return;
        }
        let spell = |destination: &Destination| {
            let mut url = String::new();
            if destination.is_absolute {
                let host = self.forwarded_host(admitted, server);
                url.extend([server.scheme(), "://", host]);
            }
            url + &server.base_path + &destination.backend_path
        };
        let is_for_clients = |name: &HeaderName| {
            !self.policy.request_edits.touches(name.as_str())
                && !self.gateway.owned_headers.contains(name.as_str())
        };

        if let Some(destination) = &self.destination
            && is_for_clients(&DESTINATION)
        {
            out.add(&DESTINATION, spell(destination).as_bytes());
        }

        let conditions = self.request.head.headers.get_all(&IF);
        for line in conditions.filter(|_| is_for_clients(&IF)) {
            let map = |tag: &str| Some(spell(&self.map_tag(tag)?));
            out.add(&IF, &map_tags(line.as_bytes(), map));
        }
    }

    /// `None` for a resource outside the route.
    fn map_tag(&self, tag: &str) -> Option<Destination> {
        let url = Reference::parse(tag).filter(|url| url.path.starts_with('/'))?;
        let public = self.routed_path(&url)?;
        let target = self.route_within(self.route?, public)?;
        Some(Destination {
            is_absolute: url.authority.is_some(),
            backend_path: target.backend_path(public).ok()? + url.tail,
        })
    }
}

/// An `If` line with each resource tag that `map` has another URL for (RFC 4918 §10.4.2). What is
/// in angle brackets within a list is a state token, and stays.
fn map_tags(mut rest: &[u8], map: impl Fn(&str) -> Option<String>) -> Vec<u8> {
    let mut mapped = Vec::with_capacity(rest.len());
    let (mut in_list, mut tags) = (false, 0);

    while let Some((&byte, after)) = rest.split_first() {
        mapped.push(byte);
        rest = after;
        let end = match byte {
            b'<' => b'>',
            b'"' => b'"',
            _ => {
                in_list = byte == b'(' || (in_list && byte != b')');
                continue;
            }
        };

        let (enclosed, after) = rest.split_at(memchr::memchr(end, rest).unwrap_or(rest.len()));
        let is_tag = byte == b'<' && !in_list && tags < MAX_TAGS;
        tags += usize::from(is_tag);
        let tag = std::str::from_utf8(enclosed).ok().filter(|_| is_tag);
        let url = tag.and_then(&map);

        mapped.extend(url.as_ref().map_or(enclosed, String::as_bytes));
        mapped.extend(after.first());
        rest = after.get(1..).unwrap_or_default();
    }
    mapped
}

/// Whether two paths, each with the pattern that takes it, have one route and agree on every
/// parameter that binds it.
fn are_judged_alike((one, path): (&Route, &str), (other, other_path): (&Route, &str)) -> bool {
    let mut names = one.pattern.params().chain(other.pattern.params());
    one.is_listed_with(other)
        && names.all(|name| {
            one.pattern.param(name, path) == other.pattern.param(name, other_path)
                || !(one.is_bound_by(name) || other.is_bound_by(name))
        })
}

impl Route {
    /// Whether a request's value of this parameter holds for its `Destination` too, whatever that
    /// says: the policy has read it, it has chosen the upstream, or the backend's path lacks it.
    fn is_bound_by(&self, name: &str) -> bool {
        let policy = &self.policy;
        let chooser = policy.upstream.as_ref().and_then(|choice| choice.source());
        let chooses = matches!(chooser, Some(Source::Path(read)) if read == name);

        let is_dropped = match (&policy.rewrite, self.pattern.place_of(name)) {
            (_, None) => false,
            (Some(rewrite), _) => rewrite.template.place_of(name).is_none(),
            (None, Some((index, _))) => index < policy.strip_segments,
        };
        policy.reads_parameter(name) || chooses || is_dropped
    }
}
