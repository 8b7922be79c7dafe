//! The trace that a request belongs to, and the headers that carry it (W3C Trace Context).

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};

use super::queue::SpanQueue;
use super::sampler::Sampler;
use crate::base::clock::Now;
use crate::base::headers::HeaderList;

pub static TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
static TRACESTATE: HeaderName = HeaderName::from_static("tracestate");

const SAMPLED: u8 = 1;
/// Level 2's promise that the trace id is random, which is passed on with that id.
const RANDOM: u8 = 2;

/// The length of a `traceparent` of version 00.
const LENGTH: usize = 55;
/// The least of a `tracestate` that has to be carried (§3.3.1.5).
const MAX_STATE: usize = 512;
/// A member that is longer than this is the first to go.
const LONG_MEMBER: usize = 128;

/// Never zero.
pub type SpanId = u64;

/// A `traceparent` header (§3.2).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceParent {
    pub(super) trace_id: u128,
    pub(super) span_id: SpanId,
    pub(super) flags: u8,
}

impl TraceParent {
    /// `None` unless there is exactly one, and it is well formed.
    pub fn of(headers: &HeaderList) -> Option<Self> {
        let mut lines = headers.get_all(&TRACEPARENT);
        match (lines.next(), lines.next()) {
            (Some(line), None) => Self::parse(line.as_bytes()),
            _ => None,
        }
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let (known, rest) = text.trim_ascii().split_first_chunk::<LENGTH>()?;
        if [known[2], known[35], known[52]] != [b'-'; 3] {
            return None;
        }

        // A later version may add fields (§3.2.4).
        match (from_hex(&known[..2])?, rest) {
            (0..0xff, []) | (1..0xff, [b'-', ..]) => {}
            _ => return None,
        }

        let parent = Self {
            trace_id: from_hex(&known[3..35])?,
            span_id: from_hex(&known[36..52])? as SpanId,
            flags: from_hex(&known[53..])? as u8,
        };
        (parent.trace_id != 0 && parent.span_id != 0).then_some(parent)
    }

    pub fn to_bytes(self) -> [u8; LENGTH] {
        let mut text = [b'-'; LENGTH];
        put_hex(&mut text[..2], &[0]);
        put_hex(&mut text[3..35], &self.trace_id.to_be_bytes());
        put_hex(&mut text[36..52], &self.span_id.to_be_bytes());
        put_hex(&mut text[53..], &[self.flags]);
        text
    }

    /// As logs and tracing backends spell it.
    pub fn trace_id(self) -> TraceIdText {
        let mut text = [0; 32];
        put_hex(&mut text, &self.trace_id.to_be_bytes());
        TraceIdText(text)
    }

    fn is_sampled(self) -> bool {
        self.flags & SAMPLED != 0
    }
}

/// A trace id in hexadecimal.
pub struct TraceIdText([u8; 32]);

impl std::ops::Deref for TraceIdText {
    type Target = str;

    fn deref(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// Only lower case is allowed (§3.2.2).
fn from_hex(digits: &[u8]) -> Option<u128> {
    digits.iter().try_fold(0, |number, digit| {
        let value = match digit {
            b'0'..=b'9' => digit - b'0',
            b'a'..=b'f' => digit - b'a' + 10,
            _ => return None,
        };
        Some(number << 4 | u128::from(value))
    })
}

fn put_hex(out: &mut [u8], bytes: &[u8]) {
    hex::encode_to_slice(bytes, out).expect("two digits for each byte");
}

pub(super) fn new_span_id() -> SpanId {
    fastrand::u64(1..)
}

/// One request's part of a trace.
pub struct Trace {
    /// Names the request's server span.
    pub own: TraceParent,
    /// The caller's span, unless the trace starts here.
    pub(super) caller: Option<SpanId>,
    /// The caller's `tracestate`, for the spans and for services other than the backend.
    pub(super) state: Option<HeaderValue>,
    pub(super) started: Now,
    /// Only if the request is sampled.
    pub(super) queue: Option<Arc<SpanQueue>>,
}

impl Trace {
    /// Continues the trace that `headers` name, or else starts one.
    pub fn begin(headers: &HeaderList, now: Now, sampler: Sampler, queue: &Arc<SpanQueue>) -> Self {
        let caller = TraceParent::of(headers);
        let (trace_id, flags) = match caller {
            Some(caller) => (caller.trace_id, caller.flags & RANDOM),
            None => (fastrand::u128(1..), 0),
        };
        let is_sampled = sampler.samples(trace_id, caller.map(TraceParent::is_sampled));

        Self {
            own: TraceParent {
                trace_id,
                span_id: new_span_id(),
                flags: if is_sampled { flags | SAMPLED } else { flags },
            },
            caller: caller.map(|caller| caller.span_id),
            state: caller.and_then(|_| state_of(headers)),
            started: now,
            queue: is_sampled.then(|| queue.clone()),
        }
    }

    pub fn is_continued(&self) -> bool {
        self.caller.is_some()
    }

    /// Whether a client's header stays behind. A `tracestate` goes with its trace (§4.3).
    pub fn replaces(&self, name: &str) -> bool {
        name == TRACEPARENT || (!self.is_continued() && name == TRACESTATE)
    }

    /// The `traceparent` of a call that has the span `parent`, or none of its own.
    pub fn header(&self, parent: Option<SpanId>) -> [u8; LENGTH] {
        let span_id = parent.unwrap_or(self.own.span_id);
        TraceParent {
            span_id,
            ..self.own
        }
        .to_bytes()
    }

    /// Gives a call to a service this trace's headers, in place of any that it has.
    pub fn inject(&self, parent: Option<SpanId>, headers: &mut HeaderMap) {
        if let Ok(value) = HeaderValue::from_bytes(&self.header(parent)) {
            headers.insert(&TRACEPARENT, value);
        }
        match &self.state {
            Some(state) => headers.insert(&TRACESTATE, state.clone()),
            None => headers.remove(&TRACESTATE),
        };
    }
}

/// The lines of `tracestate` as one. Where that is too long, it loses its long members, and then
/// its last (§3.3.1.5).
pub fn state_of(headers: &HeaderList) -> Option<HeaderValue> {
    let members = || {
        let lines = headers.get_all(&TRACESTATE);
        let all = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
        all.map(<[u8]>::trim_ascii)
            .filter(|member| member.contains(&b'=') && member.is_ascii())
    };
    let with_commas: usize = members().map(|member| member.len() + 1).sum();
    let mut excess = with_commas.saturating_sub(MAX_STATE + 1);

    let mut state = Vec::new();
    for member in members() {
        if excess > 0 && member.len() > LONG_MEMBER {
            excess = excess.saturating_sub(member.len() + 1);
            continue;
        }
        if state.len() + member.len() > MAX_STATE {
            break;
        }
        state.extend_from_slice(member);
        state.push(b',');
    }
    HeaderValue::from_bytes(state.strip_suffix(b",")?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDS: &str = "4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7";

    #[test]
    fn a_traceparent_is_read_by_the_grammar() {
        let zero_trace = format!("00-{}-00f067aa0ba902b7-01", "0".repeat(32));
        let zero_span = format!("00-{}-{}-01", &IDS[..32], "0".repeat(16));

        for (text, is_valid) in [
            ("00-IDS-01", true),
            (" 00-IDS-00\t", true),
            ("cc-IDS-09", true),
            ("cc-IDS-01-more", true),
            ("cc-IDS-01.more", false),
            ("00-IDS-01-more", false),
            ("ff-IDS-01", false),
            ("00-IDS-0A", false),
            ("00-IDS-+1", false),
            ("00_IDS-01", false),
            ("00-IDS-1", false),
            (&zero_trace, false),
            (&zero_span, false),
            ("", false),
        ] {
            let parent = TraceParent::parse(text.replace("IDS", IDS).as_bytes());
            assert_eq!(parent.is_some(), is_valid, "{text}");
            assert!(parent.is_none_or(|parent| &parent.to_bytes()[3..52] == IDS.as_bytes()));
        }
    }

    #[test]
    fn a_tracestate_is_joined_and_cut_between_members() {
        let member = |length: usize| format!("m={}", "x".repeat(length - 2));
        let (short, long) = (&*member(LONG_MEMBER), &*member(300));

        for (lines, kept) in [
            (vec!["a=1 , ,b=2", "c=3"], vec!["a=1", "b=2", "c=3"]),
            (vec![long, "a=1"], vec![long, "a=1"]),
            (vec![long, long, "a=1"], vec![long, "a=1"]),
            (vec![short; 5], vec![short; 3]),
        ] {
            let mut headers = HeaderList::new();
            for line in lines {
                headers.append(&TRACESTATE, &line.parse().unwrap());
            }
            assert_eq!(state_of(&headers).unwrap(), kept.join(","));
        }
    }
}
