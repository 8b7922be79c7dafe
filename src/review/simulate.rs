//! Puts one request through the pipeline, with no socket and no network.

use std::net::IpAddr;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};
use rustls::pki_types::CertificateDer;

pub use super::report::Report;
use super::report::Verdict;
use crate::base::clock::Now;
use crate::base::headers::HeaderList;
use crate::config::{ConfigError, KeyPath, unknown};
use crate::envelope::Refusal;
use crate::policy::{Admitted, Decision, Exchange, Gateway, RouteSlot};
use crate::request::{
    DryRun, MockIdentity, Peer, Reply, RequestHead, StepResult, remove_nominated,
};
use crate::tls::ClientChain;
use crate::transport::{check_head_size, check_request_line};
use crate::upstream::Upstream;

/// A request as an operator describes it to `explain` or `test`.
pub struct SimulatedRequest {
    pub method: String,
    /// "https://host/path", or a path alone, which is then asked of localhost over HTTPS.
    pub url: String,
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
    /// The address of the connection's other end.
    pub ip: IpAddr,
    /// The client's certificate, then its intermediates. Empty for none.
    pub chain: Vec<CertificateDer<'static>>,
    pub mock_identities: Vec<MockIdentity>,
}

/// What the backend answers. The default is a 200 that states no cost.
#[derive(Clone, Copy, Default)]
pub struct SimulatedAnswer {
    pub status: StatusCode,
    pub cost: Option<u64>,
}

/// Why a request could not be simulated at all. A refusal is no error, but a [`Report`].
#[derive(Debug, thiserror::Error)]
pub enum SimulationError {
    #[error("{0:?} is not a method")]
    InvalidMethod(String),
    #[error("the URL is not valid")]
    InvalidUrl,
    #[error("the header {0:?} is not valid")]
    InvalidHeader(String),
    #[error("{}", unknown("authenticator", name, known.iter().map(String::as_str)))]
    UnknownAuthenticator { name: String, known: Vec<String> },
    #[error(transparent)]
    NoRuntime(#[from] std::io::Error),
}

impl From<SimulationError> for ConfigError {
    fn from(error: SimulationError) -> Self {
        let report = Self::new(&error);
        match error {
            SimulationError::InvalidUrl => {
                report.help("write it as \"https://host/path\" or \"/path\"")
            }
            _ => report,
        }
    }
}

impl SimulatedRequest {
    pub fn run(&self, gateway: &Gateway, now: Now) -> Result<Report, SimulationError> {
        self.run_against(gateway, now, SimulatedAnswer::default())
    }

    /// As [`Self::run`], with a backend that gives `answer`.
    pub fn run_against(
        &self,
        gateway: &Gateway,
        now: Now,
        answer: SimulatedAnswer,
    ) -> Result<Report, SimulationError> {
        let method = self.parse_method()?;
        let uri: Uri = self.url.parse().map_err(|_| SimulationError::InvalidUrl)?;
        let headers = self.parse_headers()?;
        let dry_run = self.dry_run(gateway)?;

        let chain = (!self.chain.is_empty()).then(|| ClientChain::new(self.chain.clone()));
        let peer = Peer::new(self.ip, uri.scheme_str() != Some("http"), chain);
        let head = RequestHead {
            method: &method,
            authority: authority(&headers, &uri),
            path: uri.path(),
            query: uri.query(),
            headers: &headers,
            length: Some(self.body.len() as u64),
            peer: &peer,
        };
        let route = RouteSlot::new();
        let mut exchange = Exchange::new(gateway, head, now, &route);
        exchange.request.dry_run = Some(&dry_run);
        exchange.explain_tracing();

        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()?;
        let decision = match check_head(&exchange) {
            Ok(()) => runtime.block_on(exchange.decide(&mut self.body.clone())),
            Err(refusal) => Decision::Refuse(refusal),
        };
        if let Decision::Forward(admitted) = &decision {
            exchange.trace_connection();
            note_other_base_paths(&exchange, admitted.upstream());
        }
        settle(&exchange, &decision, answer);

        Ok(Report {
            route: exchange.route.map(|route| route.name.clone()),
            passed_over: passed_over(gateway, &exchange),
            tenant: exchange.tenant().map(Into::into),
            steps: verdicts(gateway, &dry_run),
            ..self.outgoing_message(&exchange, decision)
        })
    }

    fn parse_method(&self) -> Result<Method, SimulationError> {
        let parsed = self.method.to_uppercase().parse();
        parsed.map_err(|_| SimulationError::InvalidMethod(self.method.clone()))
    }

    fn parse_headers(&self) -> Result<HeaderList, SimulationError> {
        let mut headers = HeaderList::new();
        for (written, value) in &self.headers {
            let name = written.trim().parse::<HeaderName>();
            let value = HeaderValue::from_bytes(value.trim().as_bytes());
            let (Ok(name), Ok(value)) = (name, value) else {
                return Err(SimulationError::InvalidHeader(written.clone()));
            };
            headers.append(&name, &value);
        }

        // The server drops what `Connection` names before any check sees it (RFC 9110 §7.6.1).
        remove_nominated(&mut headers);
        Ok(headers)
    }

    fn dry_run(&self, gateway: &Gateway) -> Result<DryRun, SimulationError> {
        for mock in &self.mock_identities {
            if !gateway.authenticators.contains_key(&mock.auth) {
                return Err(SimulationError::UnknownAuthenticator {
                    name: mock.auth.clone(),
                    known: gateway.authenticators.keys().cloned().collect(),
                });
            }
        }

        Ok(DryRun {
            mock_identities: self.mock_identities.clone(),
            ..DryRun::default()
        })
    }

    /// The part of the report that says what the backend or the client gets.
    fn outgoing_message(&self, exchange: &Exchange, decision: Decision) -> Report {
        match decision {
            Decision::Forward(admitted) => self.to_backend(exchange, &admitted),
            Decision::Respond(reply) => to_client(exchange, &reply),
            Decision::Refuse(refusal) => {
                let format = exchange.policy.errors.format;
                Report {
                    reason: Some(refusal.reason.name()),
                    code: refusal
                        .reply
                        .is_none()
                        .then(|| exchange.word(&refusal).code_in(format).into()),
                    ..to_client(exchange, &exchange.refusal_reply(&refusal))
                }
            }
        }
    }

    fn to_backend(&self, exchange: &Exchange, admitted: &Admitted) -> Report {
        let head = &exchange.request.head;
        let upstream = admitted.upstream();
        // An upstream with no server does not load.
        let server = &upstream.servers[0];

        let mut forwarded = HeaderMap::new();
        // A dry run signs nothing, so this cannot fail.
        let token = exchange.identity_token(upstream).unwrap_or_default();
        exchange.forwarded_headers(admitted, server, token.as_deref(), &mut forwarded);
        exchange.add_trace_context(None, &mut forwarded);
        if let Some(upgrade) = exchange.upgrade() {
            upgrade.add_headers(&mut forwarded);
        }

        let host = exchange.forwarded_host(admitted, server);
        let mut headers = vec![("host".into(), host.into())];
        headers.extend(shown(exchange, &forwarded));

        let target = exchange.forwarded_target(admitted, server);
        Report {
            upstream: Some(upstream.name.clone()),
            first_line: format!("{} {target}", head.method),
            path: Some(target.into()),
            headers,
            body: String::from_utf8_lossy(&self.body).into(),
            ..Report::default()
        }
    }
}

/// Tells the limits how the request ends.
fn settle(exchange: &Exchange, decision: &Decision, answer: SimulatedAnswer) {
    match decision {
        Decision::Forward(_) => {
            exchange.set_served(true);
            exchange.note_answer(answer.status, None);
            exchange.simulate_charges(answer.cost);
        }
        Decision::Respond(reply) => exchange.note_answer(reply.status, None),
        Decision::Refuse(refusal) => exchange.note_refusal(refusal),
    }
}

/// What the server demands of a head before it looks for a route.
fn check_head(exchange: &Exchange) -> Result<(), Refusal> {
    let head = &exchange.request.head;
    let target = match head.query {
        Some(query) => format!("{}?{query}", head.path),
        None => head.path.into(),
    };
    let max_head = exchange.gateway.config.server.max_head.0;

    check_head_size(target.as_bytes(), head.headers, max_head)
        .and_then(|()| check_request_line(head.method, target.as_bytes()))
        .inspect_err(|refusal| {
            let verdict = || (refusal.detail.to_string(), None);
            exchange.request.trace("head", StepResult::Refused, verdict);
        })
}

/// The report shows what the first server gets.
fn note_other_base_paths(exchange: &Exchange, upstream: &Upstream) {
    for server in &upstream.servers {
        if server.base_path != upstream.servers[0].base_path {
            exchange.request.trace("upstream", StepResult::Note, || {
                let text = format!("{} has the base path {}/", server.label, server.base_path);
                let at = KeyPath::top("upstream").key(&upstream.name).key("servers");
                (text, Some(at))
            });
        }
    }
}

fn authority<'r>(headers: &'r HeaderList, uri: &'r Uri) -> &'r str {
    let in_header = headers.get("host").and_then(|host| host.as_ascii());
    let in_url = uri.authority().map(|authority| authority.as_str());
    in_header.or(in_url).unwrap_or("localhost")
}

fn to_client(exchange: &Exchange, reply: &Reply) -> Report {
    let mut sent = HeaderMap::new();
    exchange.response_headers(
        reply.status,
        &reply.headers,
        reply.headers.fields(),
        &mut sent,
    );

    Report {
        status: Some(reply.status.as_u16()),
        first_line: exchange
            .sent_status(reply.status, &reply.headers)
            .to_string(),
        headers: shown(exchange, &sent),
        body: String::from_utf8_lossy(&reply.body).into(),
        ..Report::default()
    }
}

/// Headers as text, less the values that may be secrets.
fn shown(exchange: &Exchange, headers: &HeaderMap) -> Vec<(String, String)> {
    let mut lines = Vec::new();
    for (name, value) in headers {
        let value = if is_set_from_outside(exchange, name) {
            "…".into()
        } else {
            String::from_utf8_lossy(value.as_bytes()).into()
        };
        lines.push((name.to_string(), value));
    }
    lines
}

/// Whether `request_headers` takes this header's value from a file or the environment.
fn is_set_from_outside(exchange: &Exchange, name: &HeaderName) -> bool {
    let Some(edits) = &exchange.policy.keys.request_headers else {
        return false;
    };
    edits
        .set
        .iter()
        .any(|(set, value)| set.0 == name && value.table().is_some())
}

fn passed_over(gateway: &Gateway, exchange: &Exchange) -> Vec<String> {
    let head = &exchange.request.head;
    let host = head.authority.split(':').next().unwrap_or_default();

    let mut losers = Vec::new();
    for other in gateway.routes().candidates(&host.to_lowercase(), head.path) {
        if exchange.route.is_some_and(|route| route.name == other.name) {
            continue;
        }
        let why = if other.pattern.covers(head.method) {
            "is less specific"
        } else {
            "is for other methods"
        };
        let loser = format!("\"{}\" {why}", other.name);
        if !losers.contains(&loser) {
            losers.push(loser);
        }
    }
    losers
}

fn verdicts(gateway: &Gateway, dry_run: &DryRun) -> Vec<Verdict> {
    let steps = dry_run.steps.take().into_iter();
    steps
        .map(|step| Verdict {
            stage: step.stage,
            result: step.result,
            text: step.text,
            location: step.at.and_then(|at| gateway.document().locate(&at)),
        })
        .collect()
}
