//! The files of requests among a release's inputs.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::Release;
use crate::harness::{Gateway, Nostr, Reply, bearer};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// "METHOD /target".
    pub send: String,
    #[serde(default)]
    pub headers: Vec<String>,
    /// Sent as a bearer token that is signed afresh.
    claims: Option<Value>,
    /// The tags of a NIP-98 event that is signed afresh.
    nostr: Option<Vec<[String; 2]>>,
    #[serde(default)]
    body: String,
}

impl Request {
    pub fn send_to(&self, gateway: &Gateway) -> Reply {
        let mut headers = self.headers.clone();
        if let Some(claims) = &self.claims {
            headers.push(bearer(claims.clone()));
        }
        if let Some(tags) = &self.nostr {
            let tags: Vec<_> = tags
                .iter()
                .map(|[name, value]| [&**name, &**value])
                .collect();
            headers.push(Nostr::new().sign(0, &tags));
        }

        let headers: Vec<_> = headers.iter().map(String::as_str).collect();
        gateway.send(&self.send, &headers, &self.body)
    }

    /// The status, and what the limit has left, when it is sent twice in a row.
    pub fn outcome_at(&self, gateway: &Gateway) -> String {
        let replies = [self.send_to(gateway), self.send_to(gateway)];
        let described = replies.map(|reply| match reply.header("x-ratelimit-remaining") {
            Some(remaining) => format!("{} with {remaining} left", reply.status),
            None => format!("{} {}", reply.status, gateway.reason(&reply)),
        });
        described.join(", then ")
    }
}

/// The requests of a file, in the order of their names.
pub fn read(release: Release, path: &str) -> BTreeMap<String, Request> {
    toml::from_str(&std::fs::read_to_string(release.fixture(path)).unwrap()).unwrap()
}
