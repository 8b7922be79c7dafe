//! The stages that need only the request's head: HTTPS, CORS, address lists, CSRF and the body's
//! size.

use std::net::IpAddr;

use http::header::{LOCATION, ORIGIN};
use http::{HeaderValue, StatusCode};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::cors;
use super::exchange::{Exchange, Halt};
use crate::config::ShortOrTable;
use crate::envelope::{Reason, Refusal};
use crate::request::{Reply, StepResult, host_of};

impl Exchange<'_> {
    /// Answers 308, which keeps the method and the body (RFC 9110 §15.4.9).
    pub(super) fn redirect_to_https(&self) -> Result<(), Halt> {
        let Some(location) = self.https_location() else {
            return Ok(());
        };

        self.trace("https_redirect", StepResult::Note, || {
            "plain HTTP is redirected".into()
        });
        let mut reply = Reply::empty(StatusCode::PERMANENT_REDIRECT);
        reply.headers.insert(&LOCATION, &location);
        Err(Halt::Respond(reply.into()))
    }

    fn https_location(&self) -> Option<HeaderValue> {
        let (head, client) = (&self.request.head, &self.request.client);
        if client.https {
            return None;
        }

        let port = match self.policy.keys.https_redirect.as_ref()? {
            ShortOrTable::Short(false) => return None,
            ShortOrTable::Table(redirect) if redirect.port.get() != 443 => {
                format!(":{}", redirect.port)
            }
            _ => String::new(),
        };
        let host = host_of(client.host.unwrap_or(head.authority))?;
        let query = head
            .query
            .map(|query| format!("?{query}"))
            .unwrap_or_default();
        let url = format!("https://{host}{port}{}{query}", head.path);
        // Clients may send raw UTF-8, but a `Location` is a URI, which is ASCII (RFC 3986 §2).
        HeaderValue::try_from(utf8_percent_encode(&url, CONTROLS).to_string()).ok()
    }

    /// A preflight is answered here, before authentication, since browsers send it no credentials.
    pub(super) fn check_cors(&self) -> Result<(), Halt> {
        let head = &self.request.head;
        let Some(cors) = &self.policy.cors else {
            return Ok(());
        };
        if !head.headers.contains_key(ORIGIN) {
            return Ok(());
        }

        if let Some(method) = cors::preflight_method(head) {
            let answer = cors.preflight(head.headers, &method);
            self.judge(
                "cors",
                answer.as_ref().map(drop).map_err(Clone::clone),
                "the preflight is answered",
            )?;
            return Err(Halt::Respond(answer?));
        }

        let passed = match cors.allowed(head.headers) {
            Some(_) => "the origin is listed",
            None => "the origin is not listed, so no CORS headers are sent",
        };
        Ok(self.judge("cors", cors.check(head.headers), passed)?)
    }

    pub(super) fn check_address(&self) -> Result<(), Refusal> {
        let keys = &self.policy.keys;
        if let Some(denied) = &keys.deny_ips {
            let outcome = self.refuse_address(|ip| denied.holds(ip), "is on the deny list");
            self.judge("deny_ips", outcome, "the address is not listed")?;
        }
        if let Some(allowed) = &keys.allow_ips {
            let outcome = self.refuse_address(|ip| !allowed.holds(ip), "is not on the allow list");
            self.judge("allow_ips", outcome, "the address is listed")?;
        }
        Ok(())
    }

    fn refuse_address(&self, is_barred: impl Fn(IpAddr) -> bool, why: &str) -> Result<(), Refusal> {
        let which = if is_barred(self.request.client.ip) {
            "the address"
        } else if self.request.relaying_proxy().is_some_and(is_barred) {
            "the PROXY header names no client, and the proxy's address"
        } else {
            return Ok(());
        };
        Err(Reason::IpDenied.because(format!("{which} {why}")))
    }

    pub(super) fn check_csrf(&self) -> Result<(), Refusal> {
        let Some(csrf) = &self.policy.csrf else {
            return Ok(());
        };
        if self.leaves_out("csrf", |_| Some("headers")) {
            return Ok(());
        }
        self.judge(
            "csrf",
            csrf.check(&self.request),
            "not a cross-site request",
        )
    }

    /// Judges the length that the head states. A body of unstated length is counted as it comes.
    pub(super) fn check_body_size(&self) -> Result<(), Refusal> {
        let (Some(limit), Some(length @ 1..)) =
            (self.policy.keys.max_body, self.request.head.length)
        else {
            return Ok(());
        };
        let outcome = if length > limit.0 as u64 {
            Err(Refusal::too_large(limit.0))
        } else {
            Ok(())
        };
        self.judge("max_body", outcome, "the body is small enough")
    }
}
