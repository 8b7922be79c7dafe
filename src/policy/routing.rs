//! The stages that decide where a request goes: its route first, and its upstream last.

use std::sync::Arc;

use http::Method;
use http::header::ALLOW;

use super::cors;
use super::exchange::{Exchange, Standing};
use super::route::Route;
use super::routes::Routes;
use super::upstream_choice::no_upstream;
use crate::config::join;
use crate::envelope::{Reason, Refusal};
use crate::request::{BodySource, Reply, StepResult, host_of};
use crate::upstream::Upstream;

impl<'a> Exchange<'a> {
    pub(super) fn find_route(&mut self) -> Result<(), Refusal> {
        let matched = self.gateway.routes.with(|routes| self.match_route(routes));
        match matched? {
            Ok(route) => {
                self.request.trace("route", StepResult::Passed, || {
                    (route.name.clone(), Some(route.at.key("match")))
                });
                self.enter(route);
                Ok(())
            }
            Err(refusal) => {
                self.request.trace("route", StepResult::Refused, || {
                    (refusal.detail.to_string(), None)
                });
                Err(refusal)
            }
        }
    }

    fn match_route(&self, routes: &Routes) -> Result<Arc<Route>, Refusal> {
        let head = &self.request.head;
        let host = host_of(head.authority)
            .ok_or_else(|| Reason::MalformedRequest.because("The Host is not valid"))?;
        Reason::MalformedRequest.unless(
            head.path.starts_with('/'),
            "The path must start with a slash",
        )?;
        let find = |method: &Method| routes.find(&host, method, head.path);

        // A preflight takes the route of the request that it asks about, if that route has CORS.
        let mut route = match cors::preflight_method(head) {
            Some(method) => find(&method)?.filter(|route| route.policy.cors.is_some()),
            None => None,
        };
        if route.is_none() {
            route = find(head.method)?;
        }
        let Some(route) = route else {
            return Err(if routes.candidates(&host, head.path).is_empty() {
                Reason::NoRoute.because("no route matches")
            } else {
                Reason::WrongMethod.because("routes match the path, but not the method")
            });
        };

        // A backend that heeds an override must not end up under another route's policy.
        for method in head.overridden_methods() {
            let other = method.and_then(|method| find(&method).ok()?);
            let is_same = other.is_some_and(|other| route.stands_for(other));
            Reason::AmbiguousPath.unless(is_same, "The method override names another route")?;
        }
        Ok(route.clone())
    }

    /// Adds the `Allow` header that a 405 must have (RFC 9110 §15.5.6).
    pub(super) fn list_allowed_methods(&self, reply: &mut Reply) {
        if let Some(owned) = self.endpoint {
            return reply.set(ALLOW, &join(owned.endpoint.methods, ", "));
        }

        let head = &self.request.head;
        let all = self.gateway.routes();
        let routes = all.candidates(&host_of(head.authority).unwrap_or_default(), head.path);
        let mut methods: Vec<_> = routes
            .iter()
            .flat_map(|route| &route.pattern.methods)
            .map(|method| method.0.as_str())
            .collect();
        // With a route, it is the document that lacks the method.
        let api = self.policy.api();
        if let (Some(route), Some(api)) = (self.route, &api) {
            methods = api.methods(route, head.path);
        }
        if methods.contains(&"GET") {
            methods.push("HEAD");
        }
        methods.sort_unstable();
        methods.dedup();
        reply.set(ALLOW, &join(methods, ", "));
    }

    /// A request that only shadow mode lets through goes on as nobody's.
    pub(super) fn disregard_if_excused(&mut self) {
        if self.standing == Standing::Excused {
            self.disregarded = std::mem::take(&mut self.caller);
        }
    }

    pub(super) async fn choose_upstream(
        &mut self,
        body: &mut dyn BodySource,
    ) -> Result<&'a Upstream, Refusal> {
        self.disregard_if_excused();

        let choice = self.policy.upstream.as_ref().ok_or_else(no_upstream)?;
        if let Some(source) = choice.source() {
            if self.leaves_out_choice(source) {
                let any = choice.named().into_iter().next();
                return any.map(|upstream| &**upstream).ok_or_else(no_upstream);
            }
            self.request
                .load_for(std::slice::from_ref(source), body)
                .await?;
        }
        let upstream = choice.choose(self).inspect_err(|refusal| {
            self.trace("upstream", StepResult::Refused, || {
                refusal.detail.to_string()
            });
        })?;

        self.request
            .load_for(upstream.config.hash.as_slice(), body)
            .await?;
        Ok(upstream)
    }
}
