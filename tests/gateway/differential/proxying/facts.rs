//! Sends a case, and notes what the backend saw and what the client got.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hasher};
use std::io::{BufRead, Read, Write};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;

use super::case::Case;
use crate::harness::connect;

/// Something that can be observed of an exchange. A field goes by its name in lower case.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    Method,
    Target,
    RequestHeader(String),
    RequestBody,
    RequestTrailer(String),
    Interim,
    Status,
    ResponseHeader(String),
    ResponseBody,
    ResponseTrailer(String),
}

/// The values of each fact, in their order. A field's are whole lines, so spelling counts.
#[derive(Default)]
pub struct Facts(BTreeMap<Fact, Vec<String>>);

/// The backend's report. Fields are flat lists of names and values.
#[derive(Deserialize)]
struct Seen {
    method: String,
    target: String,
    headers: Vec<String>,
    body: String,
    trailers: Vec<String>,
}

pub fn exchange(address: &str, case: &Case) -> Facts {
    let mut stream = connect(address);
    // A refusal may arrive, and the connection close, before all of the request is sent.
    let _ = stream.get_mut().write_all(&case.bytes());

    // A response that breaks off lacks its later facts.
    let mut facts = Facts::default();
    facts.read_response(&mut stream, case.method == "HEAD");
    facts
}

impl Facts {
    pub fn get(&self, fact: &Fact) -> &[String] {
        self.0.get(fact).map_or(&[], Vec::as_slice)
    }

    /// Whether the backend's handler answered, and not some parser on the way.
    pub fn was_served(&self) -> bool {
        self.0.contains_key(&Fact::Method)
    }

    pub fn status(&self) -> String {
        self.get(&Fact::Status).concat()
    }

    pub fn outcome(&self) -> String {
        let verb = if self.was_served() {
            "served"
        } else {
            "refused"
        };
        format!("{verb} with {:?}", self.status())
    }

    pub fn differences<'a>(&'a self, other: &'a Self) -> BTreeSet<&'a Fact> {
        let all = self.0.keys().chain(other.0.keys());
        all.filter(|fact| self.get(fact) != other.get(fact))
            .collect()
    }

    fn add(&mut self, fact: Fact, value: String) {
        self.0.entry(fact).or_default().push(value);
    }

    fn add_field(&mut self, kind: fn(String) -> Fact, name: &str, value: &str) {
        self.add(kind(name.to_lowercase()), format!("{name}: {value}"));
    }

    fn read_response(&mut self, stream: &mut impl BufRead, to_head: bool) -> Option<()> {
        let (status, headers) = loop {
            let status = line(stream)?.split(' ').nth(1)?.to_owned();
            let headers = fields(stream)?;
            match status.as_str() {
                // The client does not wait for it, so a proxy need not send it.
                "100" => {}
                "102" | "103" => self.add(Fact::Interim, format!("{status} {headers:?}")),
                _ => break (status, headers),
            }
        };
        let is_bodiless = to_head || status == "204" || status == "304";
        self.add(Fact::Status, status);

        let (mut length, mut is_chunked) = (None, false);
        for (name, value) in &headers {
            match name.to_lowercase().as_str() {
                "x-seen" => {
                    self.add_seen(value);
                    continue;
                }
                // The three exchanges are not in the same second.
                "date" => continue,
                "content-length" => length = value.parse().ok(),
                "transfer-encoding" => is_chunked = true,
                _ => {}
            }
            self.add_field(Fact::ResponseHeader, name, value);
        }

        let mut body = Vec::new();
        if is_bodiless {
            // The length that the body would have had is all that is known of it.
            self.add(Fact::ResponseBody, format!("none, of {length:?}"));
            return Some(());
        } else if is_chunked {
            while let size @ 1.. = u64::from_str_radix(&line(stream)?, 16).ok()? {
                stream.take(size).read_to_end(&mut body).ok()?;
                line(stream)?;
            }
            for (name, value) in fields(stream)? {
                self.add_field(Fact::ResponseTrailer, &name, &value);
            }
        } else {
            stream
                .take(length.unwrap_or(u64::MAX))
                .read_to_end(&mut body)
                .ok()?;
        }

        let mut hasher = DefaultHasher::new();
        hasher.write(&body);
        self.add(
            Fact::ResponseBody,
            format!("{} {:x}", body.len(), hasher.finish()),
        );
        Some(())
    }

    fn add_seen(&mut self, report: &str) {
        let seen: Seen = serde_json::from_slice(&STANDARD.decode(report).unwrap()).unwrap();
        self.add(Fact::Method, seen.method);
        self.add(Fact::Target, seen.target);
        self.add(Fact::RequestBody, seen.body);
        for pair in seen.headers.chunks(2) {
            self.add_field(Fact::RequestHeader, &pair[0], &pair[1]);
        }
        for pair in seen.trailers.chunks(2) {
            self.add_field(Fact::RequestTrailer, &pair[0], &pair[1]);
        }
    }
}

/// Each byte becomes one character, as in Node.
fn line(stream: &mut impl BufRead) -> Option<String> {
    let mut bytes = Vec::new();
    stream.read_until(b'\n', &mut bytes).ok()?;
    Some(
        bytes
            .strip_suffix(b"\r\n")?
            .iter()
            .copied()
            .map(char::from)
            .collect(),
    )
}

fn fields(stream: &mut impl BufRead) -> Option<Vec<(String, String)>> {
    let mut fields = Vec::new();
    while let Some((name, value)) = line(stream)?.split_once(':') {
        fields.push((name.into(), value.trim_matches([' ', '\t']).into()));
    }
    Some(fields)
}
