//! The headers that no client gets past the gateway, on any route and under any spelling.

use std::borrow::Cow;

use http::HeaderName;

use super::gateway::Gateway;
use crate::auth::is_credential_cookie;
use crate::base::ByteSet;
use crate::config::Source;
use crate::request::{HeaderScreen, Sender, host_of, is_per_hop, reads_as};

static PLAIN: ByteSet = ByteSet::ALPHANUMERIC.with(b"-");

impl HeaderScreen for Gateway {
    fn lets_through(&self, name: &str, sender: Sender) -> bool {
        let disguised = !PLAIN.holds_all(name.as_bytes());
        let plain: Cow<str> = if disguised {
            name.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
                .into()
        } else {
            name.into()
        };

        // These would let a client choose its own address, path or identity in the backend's eyes.
        let misleading = matches!(
            &*plain,
            "host"
                | "expect"
                | "forwarded"
                | "x-real-ip"
                | "x-original-url"
                | "x-rewrite-url"
                | "client-cert-chain"
                | "proxy"
        ) || (self.is_a_proxys_word(&plain)
            && (disguised || !is_believed(name, sender)));

        // A look-alike of a header that a check read could give the backend another value.
        let resembles = |read: &HeaderName| read != name && reads_as(name, read.as_str());
        let look_alike = disguised && self.read_headers.iter().any(resembles);

        !(is_per_hop(&plain) || misleading || look_alike || self.owned_headers.contains(&*plain))
    }

    fn owns_cookie(&self, name: &[u8]) -> bool {
        let methods = self.authenticators.values().map(|auth| &auth.method);
        let owners = methods.filter(|method| method.owns_cookies());
        let mut sources = owners.flat_map(|method| method.sources());
        sources
            .any(|source| matches!(source, Source::Cookie(own) if is_credential_cookie(name, own)))
    }

    fn routes_alike(&self, forwarded: &str, authority: &str) -> bool {
        let [one, other] = [forwarded, authority].map(|host| host_of(host).unwrap_or_default());
        let are_alike = self.routes.with(|routes| routes.treat_alike(&one, &other));
        are_alike.unwrap_or(false)
    }
}

impl Gateway {
    /// Whether only a trusted proxy is believed when it sends this header.
    fn is_a_proxys_word(&self, name: &str) -> bool {
        let client_ip = self.config.server.client_ip_header.as_ref();
        name.starts_with("x-forwarded-")
            || client_ip.is_some_and(|header| reads_as(name, header.0.as_str()))
    }
}

/// Whether the backend may take a header that only a trusted proxy is believed in.
fn is_believed(name: &str, sender: Sender) -> bool {
    match sender {
        Sender::Client => false,
        Sender::Proxy => true,
        // The gateway goes by the prefix itself. Any other could name a user or a certificate.
        Sender::Either => name == "x-forwarded-prefix",
    }
}
