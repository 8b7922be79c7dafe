//! The files of requests among a release's inputs.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::fixture;
use crate::harness::{Gateway, Nostr, Reply, bearer};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    /// "METHOD /target".
    send: String,
    #[serde(default)]
    headers: Vec<String>,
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
}

/// The requests of a file, in the order of their names.
pub fn read(path: &str) -> BTreeMap<String, Request> {
    toml::from_str(&std::fs::read_to_string(fixture(path)).unwrap()).unwrap()
}
