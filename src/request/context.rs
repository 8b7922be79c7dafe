//! All that a check may see of one request, and the reading of sources from it.

use std::borrow::Cow;
use std::cell::{OnceCell, Ref, RefCell};
use std::net::IpAddr;

use http::header::{AUTHORIZATION, SEC_WEBSOCKET_PROTOCOL};
use http::{HeaderName, HeaderValue};
use percent_encoding::{percent_decode, percent_decode_str};

use super::basic::BasicCredentials;
use super::client::Client;
use super::dry_run::{DryRun, Step, StepResult};
use super::extracted::Extracted;
use super::field;
use super::head::RequestHead;
use super::headers::{HeaderScreen, Sender, cookies, tokens};
use super::held_body::{Body, Field};
use super::id::RequestId;
use super::pattern::Pattern;
use super::recorded::Recorded;
use crate::base::clock::Now;
use crate::base::headers::HeaderList;
use crate::capacity::CallerId;
use crate::config::server::Server;
use crate::config::{KeyPath, Size, Source};
use crate::envelope::Refusal;

/// What a check may buffer where `max_body` is not set.
pub const DEFAULT_MAX_BODY: usize = 1 << 20;

/// A request as an authenticator sees it. It knows nothing of routes, callers or the gateway.
pub struct RequestContext<'a> {
    pub head: RequestHead<'a>,
    pub client: Client<'a>,
    pub now: Now,
    pub id: RequestId,
    /// Set by `explain` and `test`, and never while serving.
    pub dry_run: Option<&'a DryRun>,
    /// Whether its DPoP proof was unused, once an authenticator has used it up.
    pub proof_verdict: OnceCell<Result<(), Refusal>>,
    /// Says which of the client's headers a service behind the gateway may be shown.
    pub screen: Option<&'a dyn HeaderScreen>,
    /// The pattern that the path matched, which names its parameters.
    pattern: Option<&'a Pattern>,
    pub(super) max_body: usize,
    /// Read when a check first asks for it, and at most once.
    pub(super) body: OnceCell<Result<Body, Refusal>>,
    /// See [`Self::set_caller`].
    pub(super) caller: Option<CallerId>,
    added_headers: OnceCell<Box<RefCell<HeaderList>>>,
}

impl<'a> RequestContext<'a> {
    pub fn new(head: RequestHead<'a>, server: &Server, now: Now) -> Self {
        Self {
            client: Client::resolve(head.peer, head.headers, server),
            head,
            now,
            id: RequestId::random(),
            dry_run: None,
            proof_verdict: OnceCell::new(),
            screen: None,
            pattern: None,
            max_body: DEFAULT_MAX_BODY,
            body: OnceCell::new(),
            caller: None,
            added_headers: OnceCell::new(),
        }
    }

    /// The peer's address, if the client may have written its own address in a header. An address
    /// then earns the request nothing that this one would not.
    pub fn relaying_proxy(&self) -> Option<IpAddr> {
        (self.client.sender == Sender::Either).then_some(self.head.peer.ip)
    }

    /// Gives `path:` sources their meaning.
    pub fn set_pattern(&mut self, pattern: &'a Pattern) {
        self.pattern = Some(pattern);
    }

    /// Bounds what [`Self::body`] reads.
    pub fn set_max_body(&mut self, limit: Option<Size>) {
        self.max_body = limit.map_or(DEFAULT_MAX_BODY, |size| size.0);
    }

    /// Adds a header to whatever answer the request gets, be it the backend's or a refusal.
    /// `Set-Cookie` also keeps that answer out of shared caches.
    pub fn add_response_header(&self, name: HeaderName, value: HeaderValue) {
        let added = self.added_headers.get_or_init(Box::default);
        added.borrow_mut().append(&name, &value);
    }

    pub fn added_response_headers(&self) -> Option<Ref<'_, HeaderList>> {
        Some(self.added_headers.get()?.borrow())
    }

    /// The value of a source that the request itself holds. Where it is in the body,
    /// [`Self::load_for`] must have run.
    pub fn read(&self, source: &Source) -> Extracted<'_> {
        match source {
            Source::Ip => Extracted::text(&*self.client.text),
            Source::Bearer => self.authorization("bearer"),
            Source::Basic => self.basic(|sent| sent.password),
            Source::BasicUser => self.basic(|sent| sent.user),
            Source::Scheme(name) => self.authorization(name),
            Source::Subprotocol(prefix) => self.subprotocol(prefix),
            Source::Header(name) => {
                let lines = self.head.headers.get_all(name);
                Extracted::among(lines.map(|line| as_text(line.as_bytes())))
            }
            Source::Cookie(name) => self.cookie(name),
            Source::Query(name) => self.query_field(name),
            Source::Path(name) => self.path_parameter(name),
            Source::Body(pointer) => self
                .body_field(pointer)
                .map_or(Extracted::Unclear, |field| field.value),
            // These come of routing and authentication, not of the request.
            Source::Route
            | Source::Tenant
            | Source::Principal
            | Source::Claim(_)
            | Source::Cert(_) => Extracted::Absent,
        }
    }

    /// The credentials of `Authorization`, if they are of this scheme (RFC 9110 §11.4).
    pub fn authorization(&self, scheme: &str) -> Extracted<'a> {
        let mut lines = self.head.headers.get_all(AUTHORIZATION);
        let Some(line) = lines.next() else {
            return Extracted::Absent;
        };
        let (Ok(line), None) = (std::str::from_utf8(line.as_bytes()), lines.next()) else {
            return Extracted::Unclear;
        };

        match line.split_at_checked(scheme.len()) {
            Some((sent, rest))
                if sent.eq_ignore_ascii_case(scheme) && rest.starts_with([' ', '\t']) =>
            {
                Extracted::text(rest.trim_ascii())
            }
            _ => Extracted::Absent,
        }
    }

    fn basic(&self, part: fn(BasicCredentials) -> String) -> Extracted<'a> {
        match self.authorization("basic") {
            Extracted::One(encoded) => match BasicCredentials::decode(&encoded) {
                Ok(sent) => Extracted::text(part(sent)),
                Err(_) => Extracted::Unclear,
            },
            other => other,
        }
    }

    /// Subprotocols are the only header that a page can set on a WebSocket (RFC 6455 §4.1).
    fn subprotocol(&self, prefix: &str) -> Extracted<'a> {
        let offered = tokens(self.head.headers, SEC_WEBSOCKET_PROTOCOL);
        let rests = offered.filter_map(|entry| entry.strip_prefix(prefix.as_bytes()));
        Extracted::among(rests.map(as_text))
    }

    /// A value may stand in double quotes (RFC 6265 §4.1.1).
    fn cookie(&self, name: &str) -> Extracted<'a> {
        let unquoted = |value: &'a [u8]| {
            value
                .strip_prefix(b"\"")
                .and_then(|rest| rest.strip_suffix(b"\""))
                .unwrap_or(value)
        };
        let named = cookies(self.head.headers).filter(|(sent, _)| *sent == name.as_bytes());
        Extracted::among(named.map(|(_, value)| as_text(unquoted(value))))
    }

    /// A field whose name merely resembles `name` makes the value unclear.
    fn query_field(&self, name: &str) -> Extracted<'a> {
        let pairs = form_urlencoded::parse(self.head.query.unwrap_or_default().as_bytes());
        let alike = pairs.filter(|(sent, _)| field::resembles(sent, name));
        Extracted::among(alike.map(|(sent, value)| (sent == name).then_some(value)))
    }

    fn path_parameter(&self, name: &str) -> Extracted<'a> {
        let Some(sent) = self
            .pattern
            .and_then(|pattern| pattern.param(name, self.head.path))
        else {
            return Extracted::Absent;
        };
        percent_decode_str(sent)
            .decode_utf8()
            .map_or(Extracted::Unclear, Extracted::text)
    }

    fn body_field(&self, pointer: &str) -> Option<Field> {
        let body = self.body.get()?.as_ref().ok()?;
        body.field(self.head.headers, pointer)
    }

    /// The one value that these sources have between them.
    pub fn read_agreed(&self, sources: &[Source]) -> Extracted<'_> {
        self.agree(sources, |source| self.read(source))
    }

    /// As [`Self::read_agreed`], for a caller who can `read` more sources than the request holds.
    pub fn agree<'v>(
        &self,
        sources: &[Source],
        read: impl Fn(&Source) -> Extracted<'v>,
    ) -> Extracted<'v> {
        if sources.iter().any(|source| self.has_look_alike(source)) {
            return Extracted::Unclear;
        }
        let present = sources
            .iter()
            .map(read)
            .filter(|value| *value != Extracted::Absent);
        Extracted::among(present.map(Extracted::one))
    }

    /// Whether the request has something more that a backend might take for `source`: a look-alike
    /// cookie, a field after a `;`, or a list of bodies.
    fn has_look_alike(&self, source: &Source) -> bool {
        match source {
            Source::Cookie(name) => cookies(self.head.headers).any(|(sent, _)| {
                sent != name.as_bytes()
                    && field::resembles(&percent_decode(sent).decode_utf8_lossy(), name)
            }),
            Source::Query(name) => {
                field::follows_semicolon(self.head.query.unwrap_or_default(), name)
            }
            Source::Body(pointer) => self
                .body_field(pointer)
                .is_some_and(|field| field.may_be_elsewhere),
            _ => false,
        }
    }

    /// What a log says of the request, if it is being replayed.
    pub fn recorded(&self) -> Option<&'a Recorded> {
        self.dry_run?.recorded.as_ref()
    }

    /// What a replay lacks to compare the tenant in `sources` with the caller's. One that the path
    /// names is enough, since any other would have to agree with it.
    pub fn lacks_named_tenant(&self, sources: &[Source]) -> Option<&'static str> {
        let recorded = self.recorded()?;
        let is_in_path = !sources.iter().any(Source::is_in_body)
            && self.read_agreed(sources) != Extracted::Absent;

        let mut missing = sources.iter().filter_map(|source| recorded.lacks(source));
        let named = missing.next().filter(|_| !is_in_path);
        recorded.lacks(&Source::Tenant).or(named)
    }

    /// Records a verdict for `explain` and `test`, with the config key behind it. While serving,
    /// `verdict` is never called.
    pub fn trace(
        &self,
        stage: &'static str,
        result: StepResult,
        verdict: impl FnOnce() -> (String, Option<KeyPath>),
    ) {
        if let Some(dry_run) = self.dry_run.filter(|run| run.recorded.is_none()) {
            let (text, at) = verdict();
            dry_run.steps.borrow_mut().push(Step {
                stage,
                result,
                text,
                at,
            });
        }
    }
}

fn as_text(bytes: &[u8]) -> Option<Cow<'_, str>> {
    std::str::from_utf8(bytes).ok().map(Cow::from)
}
