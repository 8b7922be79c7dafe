//! The request as the backend receives it: the client's headers filtered, then the gateway's own.

use std::borrow::Cow;

use base64::Engine;
use serde_json::Value;

use super::exchange::{Exchange, Standing};
use super::identity_token::IDENTITY_TOKEN;
use super::pipeline::Admitted;
use crate::base::headers::HeaderField;
use crate::config::Source;
use crate::envelope::{Reason, Refusal, quote};
use crate::request::{
    BodySource, Extracted, HeaderScreen, HeaderSink, StepResult, encode_value, reads_as,
};
use crate::upstream::Server;

fn encode_list<'t>(members: impl Iterator<Item = &'t str>) -> String {
    members
        .map(|member| encode_value(member, true))
        .collect::<Vec<_>>()
        .join(" ")
}

impl Exchange<'_> {
    /// Reads what forwarding will need and cannot wait for: the sources of `forward_headers`, and
    /// the tenant that an anonymous caller names.
    pub(super) async fn read_for_forwarding(
        &mut self,
        body: &mut dyn BodySource,
    ) -> Result<(), Refusal> {
        let keys = &self.policy.keys;
        // All at once, so that a heavy body is parsed once for them.
        let in_body = self
            .policy
            .forwarded_sources()
            .filter(|source| source.is_in_body());
        self.request
            .load_for(&Vec::from_iter(in_body.cloned()), body)
            .await?;

        let Some(sources) = &keys.unverified_tenant else {
            return Ok(());
        };
        if self.caller.principal().is_some() || self.standing == Standing::Excused {
            return Ok(());
        }
        self.request.load_for(sources, body).await?;
        let named = self.request.agree(sources, |source| self.read(source));
        Reason::AmbiguousValue.unless(
            named != Extracted::Unclear,
            "The request names more than one tenant",
        )?;
        self.named_tenant = named.one().map(Into::into);
        self.trace("unverified_tenant", StepResult::Note, || {
            quote(self.tenant().unwrap_or_default())
        });
        Ok(())
    }

    /// The path and query to send to `server`.
    pub fn forwarded_target(&self, _: &Admitted, server: &Server) -> Cow<'_, str> {
        let path: Cow<str> = match &*server.base_path {
            "" => self.backend_path().into(),
            base => [base, self.backend_path()].concat().into(),
        };
        let Some(query) = self.request.head.query else {
            return path;
        };

        let mut target = String::with_capacity(path.len() + 1 + query.len());
        target.push_str(&path);
        let mut separator = '?';
        for pair in query.split('&') {
            if !self.withholds_query_pair(pair) {
                target.push(std::mem::replace(&mut separator, '&'));
                target.push_str(pair);
            }
        }
        target.into()
    }

    pub fn forwarded_host<'s>(&'s self, admitted: &Admitted<'s>, server: &'s Server) -> &'s str {
        let configured = admitted.upstream().config.host.as_deref();
        match configured.unwrap_or(self.request.head.authority) {
            "" => server.authority(),
            host => host,
        }
    }

    /// Every header but `Host`, the framing and the gateway's own `traceparent`.
    pub fn forwarded_headers(
        &self,
        admitted: &Admitted,
        server: &Server,
        identity_token: Option<&str>,
        out: &mut impl HeaderSink,
    ) {
        let sent = self.request.head.headers;
        for field @ HeaderField { name, .. } in sent.fields() {
            match name {
                "cookie" => {}
                _ if !self.passes(name) || self.restates_context(name) => {}
                "sec-websocket-protocol" => self.forward_subprotocols(field, out),
                _ => out.copy(field),
            }
        }
        if sent.contains_key("cookie") && self.passes("cookie") {
            self.forward_cookies(out);
        }

        let names = &self.gateway.config.headers;
        out.add_configured(&names.request_id, self.request.id.as_bytes());
        out.add_configured(&names.forwarded_for, self.request.client.text.as_bytes());
        out.add_configured(
            &names.forwarded_proto,
            if self.request.client.https {
                b"https"
            } else {
                b"http"
            },
        );
        out.add_configured(
            &names.forwarded_host,
            self.request
                .client
                .host
                .unwrap_or(self.request.head.authority)
                .as_bytes(),
        );
        self.add_forwarded_prefix(out);
        self.add_destination(admitted, server, out);
        self.add_identity(out);
        if let Some(token) = identity_token {
            out.add(&IDENTITY_TOKEN, token.as_bytes());
        }
        self.add_copied_headers(out);

        for (name, sources) in self.policy.keys.forward_headers.iter().flatten() {
            if let Some(value) = sources.iter().find_map(|source| self.header_text(source)) {
                out.add_configured(name, value.as_bytes());
            }
        }
        for (name, value) in &self.policy.request_edits.set {
            out.add_configured(name, value.as_bytes());
        }
    }

    /// Tells the backend who the caller is.
    fn add_identity(&self, out: &mut impl HeaderSink) {
        let names = &self.gateway.config.headers;
        if let Some(tenant) = self.tenant() {
            out.add_configured(&names.tenant, encode_value(tenant, false).as_bytes());
        }

        if let Some(identity) = self.caller.principal() {
            out.add_configured(
                &names.principal,
                encode_value(&identity.principal, false).as_bytes(),
            );
            out.add_configured(&names.auth_method, identity.auth.as_bytes());
            for (name, list) in [
                (&names.roles, &identity.roles),
                (&names.scopes, &identity.scopes),
            ] {
                if !list.is_empty() {
                    out.add_configured(
                        name,
                        encode_list(list.iter().map(String::as_str)).as_bytes(),
                    );
                }
            }
        }

        if self.policy.keys.forward_client_cert == Some(true)
            && let Some(certificate) = self
                .caller
                .identities()
                .find_map(|identity| identity.certificate.as_ref())
        {
            out.add_configured(
                &names.client_cert,
                format!(
                    ":{}:",
                    base64::engine::general_purpose::STANDARD.encode(&certificate.der)
                )
                .as_bytes(),
            );
        }
    }

    /// Whether a client's header, or trailer, goes on to the backend.
    pub fn passes(&self, name: &str) -> bool {
        let restated = (self.policy.strip_segments > 0 && reads_as(name, "x-forwarded-prefix"))
            || (self.policy.maps_redirects() && (reads_as(name, "destination") || name == "if"));

        self.gateway.lets_through(name, self.request.client.sender)
            && !(restated
                || self.policy.request_edits.touches(name)
                || self.withholds_header(name)
                || self.contradicts_answer(name))
    }

    /// A claim or a certificate field that is a list becomes its members, separated by spaces.
    pub(super) fn header_text(&self, source: &Source) -> Option<String> {
        match (self.read(source), source, self.caller.principal()) {
            (Extracted::One(value), ..) => Some(encode_value(&value, false).into()),
            (Extracted::Unclear, Source::Claim(path), Some(identity)) => {
                match path.find(&identity.claims)? {
                    Value::Array(members) if members.iter().all(Value::is_string) => {
                        Some(encode_list(members.iter().filter_map(Value::as_str)))
                    }
                    other => Some(encode_value(&other.to_string(), false).into()),
                }
            }
            (Extracted::Unclear, Source::Cert(field), _) => {
                let mut identities = self.caller.identities();
                let certificate = identities.find_map(|identity| identity.certificate.as_ref())?;
                Some(encode_list(
                    certificate.field(*field).iter().map(String::as_str),
                ))
            }
            _ => None,
        }
    }
}
