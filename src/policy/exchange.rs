//! One request, and what the policy has learnt of it so far.

use std::cell::OnceCell;
use std::sync::Arc;

use super::caller::Caller;
use super::compiled::Policy;
use super::destination::Destination;
use super::endpoints::OwnedEndpoint;
use super::gateway::Gateway;
use super::route::Route;
use super::throttle::Ledger;
use crate::base::clock::Now;
use crate::capacity::{MemoryPermit, Share};
use crate::config::Source;
use crate::envelope::{Reason, Refusal};
use crate::request::{Extracted, Reply, RequestContext, RequestHead, StepResult};
use crate::trace::Trace;
use crate::upstream::Upstream;

/// Where a request keeps its own route, which may outlive its config's other routes.
pub type RouteSlot = OnceCell<Arc<Route>>;

/// A request on its way through the stages. The server, `explain` and `test` all make one, and call
/// [`Exchange::decide`].
pub struct Exchange<'a> {
    pub gateway: &'a Gateway,
    pub request: RequestContext<'a>,
    /// Its place in a distributed trace, if tracing is on.
    pub traced: Option<Arc<Trace>>,
    pub route: Option<&'a Route>,
    route_slot: &'a RouteSlot,
    /// In place of a route, where an authenticator answers the path itself.
    pub endpoint: Option<&'a OwnedEndpoint>,
    /// The route's, or the defaults until there is one.
    pub policy: &'a Policy,
    pub caller: Caller,
    /// What it holds of the gateway's capacity. `explain` and `test` hold nothing.
    pub share: Option<&'a Share<'a>>,
    /// The refusals that shadow mode, of the route or of a limit, let through.
    pub shadowed: Vec<Refusal>,
    pub(super) standing: Standing,
    /// Who the caller proved to be, where shadow mode forwards the request as nobody's.
    pub(super) disregarded: Caller,
    pub(super) ledger: Ledger<'a>,
    /// The tenant that an anonymous caller named, on a route that forwards it.
    pub(super) named_tenant: Option<String>,
    /// Once the request is admitted.
    pub upstream: Option<&'a Upstream>,
    /// What `rewrite` made of the path.
    pub rewritten_path: Option<Box<str>>,
    pub(super) destination: Option<Box<Destination>>,
}

/// Whether a request has passed every stage so far on its own merits.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Good,
    /// It would have been refused, but the route is in shadow mode. It goes on as nobody's.
    Excused,
}

impl<'a> Exchange<'a> {
    /// An empty part of `max_client_memory`, in the caller's name.
    pub fn memory_permit(&self) -> MemoryPermit {
        let budget = self.gateway.config.server.client_memory();
        let memory = MemoryPermit::new(budget, self.request.client.ip);
        if let Some(share) = self.share {
            memory.assign(share.holder());
        }
        memory
    }

    pub fn new(
        gateway: &'a Gateway,
        head: RequestHead<'a>,
        now: Now,
        route_slot: &'a RouteSlot,
    ) -> Self {
        let mut request = RequestContext::new(head, &gateway.config.server, now);
        request.set_max_body(gateway.defaults.keys.max_body);
        request.screen = Some(gateway);
        let tracer = gateway.tracing.tracer.as_ref();
        Self {
            gateway,
            traced: tracer.map(|tracer| tracer.begin(request.head.headers, now)),
            request,
            route: None,
            route_slot,
            endpoint: None,
            policy: &gateway.defaults,
            caller: Caller::default(),
            share: None,
            shadowed: Vec::new(),
            standing: Standing::Good,
            disregarded: Caller::default(),
            ledger: Ledger::default(),
            named_tenant: None,
            upstream: None,
            rewritten_path: None,
            destination: None,
        }
    }

    /// Puts the request under a route's policy.
    pub(super) fn enter(&mut self, route: Arc<Route>) {
        let route: &Route = self.route_slot.get_or_init(|| route);
        self.route = Some(route);
        self.policy = &route.policy;
        self.request.set_pattern(&route.pattern);
        self.request.set_max_body(route.policy.keys.max_body);
    }

    /// The value of any source: one of the request's own, the route, or a part of the caller's
    /// identity.
    pub fn read(&self, source: &Source) -> Extracted<'_> {
        match source {
            Source::Route => Extracted::text(self.route.map_or("none", |route| &route.name)),
            Source::Tenant => Extracted::text(self.tenant().unwrap_or_default()),
            Source::Principal | Source::Claim(_) | Source::Cert(_) => self.caller.read(source),
            _ => self.request.read(source),
        }
    }

    /// The tenant that the backend is told of.
    pub fn tenant(&self) -> Option<&str> {
        self.caller.tenant().or(self.named_tenant.as_deref())
    }

    /// Traces a verdict of the stage that the policy key `key` asks for.
    pub(super) fn trace(
        &self,
        key: &'static str,
        result: StepResult,
        text: impl FnOnce() -> String,
    ) {
        self.request
            .trace(key, result, || (text(), self.policy.at(key)));
    }

    /// Traces the outcome of the check that the policy key `key` asks for, and hands it back.
    pub(super) fn judge(
        &self,
        key: &'static str,
        outcome: Result<(), Refusal>,
        passed: &str,
    ) -> Result<(), Refusal> {
        match &outcome {
            Ok(()) => self.trace(key, StepResult::Passed, || passed.into()),
            Err(refusal) => self.trace(key, StepResult::Refused, || refusal.detail.to_string()),
        }
        outcome
    }

    /// Hands back a stage's outcome, but in shadow mode records a refusal and lets the request go
    /// on.
    pub(super) fn unless_shadowed(&mut self, outcome: Result<(), Refusal>) -> Result<(), Refusal> {
        let Err(refusal) = outcome else { return Ok(()) };
        // A request whose body broke off cannot be let through.
        let is_broken = matches!(
            refusal.reason,
            Reason::ClientTimeout | Reason::MalformedRequest
        );
        if !self.policy.is_shadow() || is_broken {
            return Err(refusal);
        }

        self.trace("shadow", StepResult::Shadowed, || {
            format!("let through despite {}", refusal.reason.name())
        });
        self.shadowed.push(refusal);
        self.standing = Standing::Excused;
        Ok(())
    }
}

/// Why a request goes no further through the stages.
pub enum Halt {
    Respond(Box<Reply>),
    Refuse(Refusal),
}

impl From<Refusal> for Halt {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(refusal)
    }
}
