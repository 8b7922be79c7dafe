//! Puts one request through the pipeline, with no socket and no network.

use std::fmt;
use std::net::IpAddr;

use anstyle::{AnsiColor, Style};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use rustls::pki_types::CertificateDer;
use serde::Serialize;

use crate::base::clock::Now;
use crate::config::ConfigError;
use crate::policy::{Decision, Exchange, Gateway};
use crate::request::{
    DryRun, MockIdentity, Peer, Reply, RequestHead, StepResult, fields, nominated,
};
use crate::tls::ClientChain;

pub struct SimulatedRequest {
    pub method: String,
    pub url: String,
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
    pub ip: IpAddr,
    pub chain: Vec<CertificateDer<'static>>,
    pub mock_identities: Vec<MockIdentity>,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub route: Option<String>,
    /// Other routes that match the path, and why each lost.
    pub passed_over: Vec<String>,
    pub steps: Vec<Verdict>,
    /// Of the gateway's own answer; `None` if the request is forwarded.
    pub status: Option<u16>,
    pub code: Option<String>,
    pub reason: Option<&'static str>,
    pub upstream: Option<String>,
    pub tenant: Option<String>,
    /// Of the request that the backend would get, or of the response that the client would.
    pub first_line: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Serialize)]
pub struct Verdict {
    pub stage: &'static str,
    pub result: &'static str,
    pub text: String,
    pub line: Option<usize>,
}

impl SimulatedRequest {
    pub fn run(&self, gateway: &Gateway, now: Now) -> Result<Report, ConfigError> {
        let method: Method = self
            .method
            .to_uppercase()
            .parse()
            .map_err(|_| format!("{:?} is not a method", self.method))?;
        let uri: Uri = self.url.parse().map_err(|_| {
            ConfigError::new("the URL is not valid")
                .help("write it as \"https://host/path\" or \"/path\"")
        })?;
        let mut headers = HeaderMap::new();
        for (name, value) in &self.headers {
            let field = name
                .trim()
                .parse::<HeaderName>()
                .ok()
                .zip(HeaderValue::from_bytes(value.trim().as_bytes()).ok());
            let (name, value) = field.ok_or_else(|| format!("the header {name:?} is not valid"))?;
            headers.try_append(name, value).map_err(ConfigError::new)?;
        }
        nominated(&headers)
            .iter()
            .for_each(|name| drop(headers.remove(name)));
        if let Some(mock_identity) = self
            .mock_identities
            .iter()
            .find(|mock_identity| !gateway.authenticators.contains_key(&mock_identity.auth))
        {
            return Err(crate::config::unknown(
                "authenticator",
                &mock_identity.auth,
                gateway.authenticators.keys().map(String::as_str),
            )
            .into());
        }
        let peer = Peer::new(
            self.ip,
            uri.scheme_str() != Some("http"),
            (!self.chain.is_empty()).then(|| ClientChain::new(self.chain.clone())),
        );
        let authority = headers
            .get("host")
            .and_then(|host| host.to_str().ok())
            .or(uri.authority().map(|authority| authority.as_str()))
            .unwrap_or("localhost");
        let request = RequestHead {
            method: &method,
            authority,
            path: uri.path(),
            query: uri.query(),
            headers: &headers,
            length: Some(self.body.len() as u64),
            peer: &peer,
        };
        let dry_run = DryRun {
            mock_identities: self.mock_identities.clone(),
            ..DryRun::default()
        };
        let mut exchange = Exchange::new(gateway, request, now);
        exchange.request.dry_run = Some(&dry_run);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()
            .map_err(ConfigError::new)?;
        let decision = runtime.block_on(exchange.decide(&mut self.body.clone()));

        let mut report = Report {
            route: exchange.route.map(|route| route.name.clone()),
            tenant: exchange.tenant().map(Into::into),
            ..Report::default()
        };
        for other in gateway.candidates(
            &authority
                .split(':')
                .next()
                .unwrap_or_default()
                .to_lowercase(),
            uri.path(),
        ) {
            if Some(&other.name) != report.route.as_ref() {
                report.passed_over.push(format!(
                    "\"{}\" {}",
                    other.name,
                    if other.pattern.covers(&method) {
                        "is less specific"
                    } else {
                        "is for other methods"
                    }
                ));
            }
        }
        let mut out = HeaderMap::new();
        match decision {
            Decision::Forward(admitted) => {
                report.upstream = Some(admitted.upstream().name.clone());
                report.first_line = format!("{method} {}", exchange.forwarded_target(&admitted));
                report
                    .headers
                    .push(("host".into(), exchange.forwarded_host(&admitted).into()));
                exchange.forwarded_headers(&admitted, fields(&headers), &mut out);
                report.body = String::from_utf8_lossy(&self.body).into();
            }
            Decision::Respond(reply) => report.answer(&exchange, &reply, &mut out),
            Decision::Refuse(refusal) => {
                report.reason = Some(refusal.reason.name());
                report.code = Some(
                    exchange
                        .word(&refusal)
                        .code_in(exchange.policy.errors.format)
                        .into(),
                );
                report.answer(&exchange, &exchange.refusal_reply(&refusal), &mut out);
            }
        }
        // What the config sets may be a secret.
        let configured = |name: &HeaderName| {
            exchange
                .policy
                .keys
                .request_headers
                .as_ref()
                .is_some_and(|edits| {
                    edits
                        .set
                        .iter()
                        .any(|(set, value)| set.0 == name && value.table().is_some())
                })
        };
        report.headers.extend(out.iter().map(|(name, value)| {
            (
                name.to_string(),
                if configured(name) {
                    "…".into()
                } else {
                    String::from_utf8_lossy(value.as_bytes()).into()
                },
            )
        }));
        for step in dry_run.steps.take() {
            let result = match step.result {
                StepResult::Passed => "passed",
                StepResult::Refused => "refused",
                StepResult::Shadowed => "shadowed",
                StepResult::LeftOut => "left out",
                StepResult::Note => "note",
            };
            report.steps.push(Verdict {
                stage: step.stage,
                result,
                text: step.text,
                line: step.at.and_then(|at| gateway.document.line(&at)),
            });
        }
        Ok(report)
    }
}

impl Report {
    fn answer(&mut self, exchange: &Exchange, reply: &Reply, out: &mut HeaderMap) {
        exchange.response_headers(reply.status, &reply.headers, fields(&reply.headers), out);
        self.status = Some(reply.status.as_u16());
        self.first_line = exchange
            .sent_status(reply.status, &reply.headers)
            .to_string();
        self.body = String::from_utf8_lossy(&reply.body).into();
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (bold, dim) = (Style::new().bold(), Style::new().dimmed());
        let width = self
            .steps
            .iter()
            .map(|step| step.stage.len())
            .max()
            .unwrap_or(0);
        for step in &self.steps {
            let colour = match step.result {
                "passed" => AnsiColor::Green.on_default(),
                "refused" => AnsiColor::Red.on_default(),
                "note" => dim,
                _ => AnsiColor::Yellow.on_default(),
            };
            let line = step
                .line
                .map(|line| format!("  {dim}(line {line}){dim:#}"))
                .unwrap_or_default();
            writeln!(
                f,
                "{colour}{:8}{colour:#}  {bold}{:width$}{bold:#}  {}{line}",
                step.result, step.stage, step.text
            )?;
            for other in self.passed_over.iter().filter(|_| step.stage == "route") {
                writeln!(f, "{:8}  {:width$}  {dim}{other}{dim:#}", "", "")?;
            }
        }
        let who = self
            .upstream
            .as_ref()
            .map_or("The client gets".into(), |name| {
                format!("The upstream {name} gets")
            });
        write!(f, "\n{bold}{who}{bold:#}\n  {}", self.first_line)?;
        self.headers
            .iter()
            .try_for_each(|(name, value)| write!(f, "\n  {dim}{name}:{dim:#} {value}"))?;
        if self.body.is_empty() {
            Ok(())
        } else {
            write!(f, "\n\n  {}", self.body)
        }
    }
}
