//! Puts logged requests through the stages, on the log's own clock.

use std::collections::{BinaryHeap, HashMap};
use std::time::Duration;

use bytes::Bytes;

use super::report::Report;
use super::request::LoggedRequest;
use super::timed::Timed;
use crate::base::clock::Now;
use crate::base::headers::HeaderList;
use crate::envelope::Refusal;
use crate::limit::Hold;
use crate::observe::Entry;
use crate::policy::{Decision, Exchange, Gateway, Route, RouteSlot, Routes};
use crate::request::{Counting, DryRun, Peer, Recorded, RecordedCredential, RequestHead, Unjudged};
use crate::review::why::{Outcome, Stage};

/// Stands for a host that no route lists (RFC 6761 §6.4).
const UNLISTED_HOST: &str = "unlisted.invalid";

/// Timestamps are cut to the millisecond.
const SLACK: Duration = Duration::from_millis(2);
/// A request whose body a check has read meets its limits only then.
const MAX_BODY_SLACK: Duration = Duration::from_millis(250);
/// A request takes its slot some time after it starts, so a shorter overlap proves nothing.
const LEAST_OVERLAP: Duration = Duration::from_millis(25);

const MAX_OPEN: usize = 100_000;
/// In requests.
const SWEEP_EVERY: u64 = 1 << 16;

pub struct Judge<'g> {
    gateway: &'g Gateway,
    pub report: Report,
    routes_by_name: HashMap<&'g str, &'g Route>,
    has_hosts: bool,
    /// By authenticator: see [`Gateway::demanded_with`].
    companions: HashMap<&'g str, Vec<String>>,
    /// The start of the first request, at which the monotonic clock reads zero.
    origin: Option<Duration>,
    latest_start: Duration,
    restarts: u32,
    /// The slots of the requests that are in flight, by their ends.
    open: BinaryHeap<Timed<Vec<Hold>>>,
}

impl<'g> Judge<'g> {
    /// `routes` are the gateway's.
    pub fn new(gateway: &'g Gateway, routes: &'g Routes) -> Self {
        let names = gateway.authenticators.keys();
        Self {
            gateway,
            report: Report::default(),
            routes_by_name: routes.iter().map(|route| (&*route.name, route)).collect(),
            has_hosts: routes.iter().any(|route| !route.hosts.is_empty()),
            companions: names
                .map(|name| (&**name, gateway.demanded_with(name)))
                .collect(),
            origin: None,
            latest_start: Duration::ZERO,
            restarts: 0,
            open: BinaryHeap::new(),
        }
    }

    pub fn note_restart(&mut self) {
        self.restarts = self.restarts.wrapping_add(1);
    }

    pub async fn judge(&mut self, request: LoggedRequest) {
        self.report.requests += 1;
        let is_in_order = request.started >= self.latest_start;
        let now = self.advance_to(request.started);

        if !request.was_admitted() {
            self.report.already_refused += 1;
            if !request.spent_its_limits() || !is_in_order {
                return;
            }
        }
        if let Some((check, needs)) = request.obstacle(self.gateway) {
            return self.leave_out(&request, check, needs);
        }
        let Some(host) = self.host_of(&request.entry) else {
            return self.leave_out(&request, "routes", "hosts");
        };
        if !is_in_order && !self.gateway.limits.is_empty() {
            self.leave_out(&request, "limits", "lines in the order of time");
        }

        let dry_run = DryRun {
            recorded: Some(self.recorded(&request, is_in_order)),
            ..DryRun::default()
        };
        self.decide(&request, &host, &dry_run, now).await;

        if let Some(recorded) = dry_run.recorded.filter(|_| request.was_admitted()) {
            for gap in recorded.unjudged.into_inner() {
                self.report.add_unjudged(gap);
            }
        }
    }

    /// The clock never runs back.
    fn advance_to(&mut self, start: Duration) -> Now {
        self.latest_start = self.latest_start.max(start);
        let now = Now {
            unix: self.latest_start,
            monotonic: self.latest_start - *self.origin.get_or_insert(start),
        };

        while self.open.len() > MAX_OPEN || self.open.peek().is_some_and(|it| it.at <= now.unix) {
            self.open.pop();
        }
        if self.report.requests.is_multiple_of(SWEEP_EVERY) {
            for limit in self.gateway.limits.values() {
                limit.sweep(now);
            }
        }
        now
    }

    /// The first release logged no host. One of its route's then stands in, if that can be told.
    fn host_of(&self, entry: &Entry) -> Option<String> {
        if entry.host.is_some() {
            return entry.host.clone();
        }
        if !self.has_hosts {
            return Some(UNLISTED_HOST.into());
        }

        let route = self.routes_by_name.get(entry.route.as_deref()?)?;
        let listed = route
            .hosts
            .first()
            .map(|host| host.replace('*', "unlisted"));
        Some(listed.unwrap_or_else(|| UNLISTED_HOST.into()))
    }

    fn recorded(&self, request: &LoggedRequest, is_in_order: bool) -> Recorded {
        let auth = request.entry.auth.as_deref().unwrap_or_default();
        let companions = self.companions.get(auth).map_or(&[][..], Vec::as_slice);
        let credential = request.credential(self.gateway, companions);

        // Under shadow mode, a used token was counted as its holder's, and would be as nobody's.
        let is_uncertain =
            request.shadowed.is_some() && matches!(credential, RecordedCredential::Refused(_));
        let mut slack = SLACK;
        if !request.method.is_safe() {
            slack += request.latency.min(MAX_BODY_SLACK);
        }

        Recorded {
            credential,
            shadowed: request.shadowed,
            counting: (is_in_order && !is_uncertain).then_some(Counting {
                restarts: self.restarts,
                slack,
            }),
            unjudged: Default::default(),
        }
    }

    async fn decide(&mut self, request: &LoggedRequest, host: &str, dry_run: &DryRun, now: Now) {
        let (headers, peer) = (HeaderList::new(), Peer::new(request.ip, true, None));
        let head = RequestHead {
            method: &request.method,
            authority: host,
            path: &request.entry.path,
            query: None,
            headers: &headers,
            length: Some(0),
            peer: &peer,
        };
        let route = RouteSlot::new();
        let mut exchange = Exchange::new(self.gateway, head, now, &route);
        exchange.request.dry_run = Some(dry_run);
        let decision = exchange.decide(&mut Bytes::new()).await;
        exchange.list_checks_of_headers();

        let route = exchange.route.map(|route| &*route.name);
        match decision {
            Decision::Refuse(refusal) if is_certain(&exchange, &refusal, request) => {
                exchange.note_refusal(&refusal);
                let by = refusal.by.as_deref();
                let cause = (refusal.reason.name(), by, &*refusal.detail);
                self.report.add_refusal(request, route, cause);
            }
            Decision::Respond(reply) if route.is_some() && reply.status.as_u16() >= 400 => {
                exchange.note_answer(reply.status, None);
                let detail = format!("the route answers {}", reply.status);
                self.report
                    .add_refusal(request, route, ("respond", None, &detail));
            }
            _ => {
                let is_served = request.was_admitted() && request.outcome != Outcome::Failed;
                exchange.set_served(is_served);
                exchange.note_answer(request.status, None);
                self.hold_slots(&exchange, request);
            }
        }
    }

    fn hold_slots(&mut self, exchange: &Exchange, request: &LoggedRequest) {
        if request.latency <= LEAST_OVERLAP {
            return;
        }
        let slots = exchange.take_slots();
        if !slots.is_empty() {
            self.open.push(Timed {
                at: request.started + (request.latency - LEAST_OVERLAP),
                order: self.report.requests,
                item: slots,
            });
        }
    }

    fn leave_out(&mut self, request: &LoggedRequest, check: &'static str, needs: &'static str) {
        if request.was_admitted() {
            let check = check.into();
            self.report.add_unjudged(Unjudged { check, needs });
        }
    }
}

/// Whether a refusal rests on what the log holds, and not on the lack of a header or a body.
fn is_certain(exchange: &Exchange, refusal: &Refusal, request: &LoggedRequest) -> bool {
    match Stage::of(refusal.reason) {
        Stage::Address | Stage::Limit => true,
        _ if exchange.endpoint.is_some() => false,
        Stage::Route | Stage::Auth | Stage::Roles | Stage::Scopes => true,
        Stage::Tenants | Stage::TenantMatch => true,
        _ => request.shadowed == Some(refusal.reason),
    }
}
