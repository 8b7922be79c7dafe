//! `upgrades`: the protocols that a request may switch its connection to (RFC 9110 §7.8).

use http::header::{CONNECTION, UPGRADE};

use super::exchange::Exchange;
use crate::config::UpgradeProtocol;
use crate::request::{HeaderSink, StepResult, tokens};

/// A protocol that the client offers and its route allows.
#[derive(Clone, Copy, PartialEq)]
pub enum Upgrade<'a> {
    WebSocket,
    /// One of whose bytes the gateway knows nothing.
    Other(&'a str),
}

impl<'a> Upgrade<'a> {
    pub fn name(self) -> &'a str {
        match self {
            Self::WebSocket => UpgradeProtocol::WEBSOCKET,
            Self::Other(name) => name,
        }
    }

    /// The two headers that ask for it, and that agree to it.
    pub fn add_headers(self, out: &mut impl HeaderSink) {
        out.add(&CONNECTION, b"Upgrade");
        out.add(&UPGRADE, self.name().as_bytes());
    }
}

impl<'a> Exchange<'a> {
    /// The first of the client's offers that the route allows. The backend is offered no other.
    pub fn upgrade(&self) -> Option<Upgrade<'a>> {
        let head = &self.request.head;
        let listed = self.policy.keys.upgrades.as_deref();

        for offer in tokens(head.headers, UPGRADE) {
            let found = listed.map(|list| list.iter().find(|protocol| protocol.is(offer)));
            if offer.eq_ignore_ascii_case(UpgradeProtocol::WEBSOCKET.as_bytes()) {
                let is_allowed = found.is_none_or(|protocol| protocol.is_some());
                if is_allowed && head.is_websocket() {
                    return Some(Upgrade::WebSocket);
                }
            } else if let Some(protocol) = found.flatten() {
                return Some(Upgrade::Other(protocol.as_str()));
            }
        }
        None
    }

    /// Whether a client that closes its sending side is still waiting for its answer.
    pub fn allows_half_close(&self) -> bool {
        self.policy.keys.half_close == Some(true)
    }

    /// Tells `explain` and `test` what may become of the connection of an admitted request.
    pub fn trace_connection(&self) {
        if let Some(upgrade) = self.upgrade() {
            self.trace("upgrades", StepResult::Passed, || {
                format!("the backend may switch to {}", upgrade.name())
            });
        } else if self.request.head.headers.contains_key(UPGRADE) {
            self.trace("upgrades", StepResult::Note, || {
                "the upgrade is not allowed, so the request goes on as plain HTTP".into()
            });
        }

        if self.allows_half_close() {
            self.trace("half_close", StepResult::Note, || {
                "a client that closes its sending side still gets its answer".into()
            });
        }
    }
}
