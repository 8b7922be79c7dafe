//! Knows the errors that `errors.upstream = "auto"` leaves alone: those whose shape a protocol
//! fixes, and pages for a browser.
//!
//! An error is judged by its head, and if that says nothing, by as much of its body as has come.
//! A rule that rests on what a body lacks waits until no more will be read. So the verdict does not
//! depend on how the body was split on its way.
//!
//! To add a protocol, name it in [`Protocol`], give it a rule in `head`, `json` or `xml`, and add
//! rows to `tests`.

mod head;
mod json;
mod outline;
#[cfg(test)]
mod tests;
mod xml;

use http::{Method, StatusCode};

use super::MAX_ERROR_BODY;
use super::decompress::decompress_start;
use crate::base::headers::HeaderList;

/// Whose clients expect an error as the backend wrote it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Anthropic,
    Aws,
    Browser,
    Connect,
    EventStream,
    Git,
    GitLfs,
    GoogleStatus,
    GraphQl,
    Grpc,
    JsonRpc,
    Kubernetes,
    OAuth,
    OciRegistry,
    OpenAi,
    Prometheus,
    Scim,
    Soap,
    Twirp,
    WebDav,
}

/// What a body, or the start of one, shows an error to be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Fixed(Protocol),
    /// No protocol's, whatever follows.
    Ordinary,
    /// More of the body may tell.
    Undecided,
}

/// How much of a body there is to judge.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Extent {
    /// More may come, and will be judged.
    Growing,
    /// All that will be judged: the whole body, or as much as there was room and time for.
    Final,
}

/// The head of a backend's error, and of the request that it answers.
pub struct BackendError<'a> {
    pub method: &'a Method,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub request_headers: &'a HeaderList,
    pub status: StatusCode,
    pub headers: &'a HeaderList,
}

impl BackendError<'_> {
    /// The protocol that the heads alone show, so that no body needs to be waited for.
    pub fn judge_head(&self) -> Option<Protocol> {
        head::recognise(self)
    }

    /// `body` is as it was sent, so it may be compressed. A final one is never undecided.
    pub fn judge_body(&self, body: &[u8], mut extent: Extent) -> Verdict {
        let Some(plain) = decompress_start(self.headers, body) else {
            return Verdict::Ordinary;
        };
        if plain.len() > MAX_ERROR_BODY {
            extent = Extent::Final;
        }

        // The content type is not asked, since many servers give these bodies a wrong one.
        let text = plain.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&plain);
        let text = text.trim_ascii_start();
        let verdict = match text.first() {
            Some(b'{' | b'[') => json::judge(self, text, extent),
            Some(b'<') => xml::judge(text),
            None if extent == Extent::Final && head::is_challenge(self) => {
                Verdict::Fixed(Protocol::OAuth)
            }
            _ if BYTE_ORDER_MARK.starts_with(text) => Verdict::Undecided,
            _ => Verdict::Ordinary,
        };

        match (verdict, extent) {
            (Verdict::Undecided, Extent::Final) => Verdict::Ordinary,
            _ => verdict,
        }
    }
}

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
