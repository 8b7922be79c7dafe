//! The request that the service gets: the client's headers, and a description of what it asked for.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, PROXY_AUTHORIZATION};
use http::{HeaderMap, HeaderName};

use crate::auth::credential::cookie_name;
use crate::request::{HeaderSink, RequestContext, Sender, host_of, reads_as, tokens};

/// Stands for the host of a request that names none (RFC 2606 §2). To a URL parser, `http:///a/b`
/// is the path `/b` of the host `a`.
const NO_HOST: &str = "unknown.invalid";
const FORWARDED_PORT: &str = "x-forwarded-port";

/// A part of the client's request that the service is told of.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Method,
    Scheme,
    Host,
    Port,
    /// The path and the query, as sent.
    Target,
    Url,
    Address,
    RequestId,
}

/// Traefik's headers, then those that nginx is usually set up to send.
const DESCRIPTION: [(&str, Part); 11] = [
    ("x-forwarded-method", Part::Method),
    ("x-forwarded-proto", Part::Scheme),
    ("x-forwarded-host", Part::Host),
    (FORWARDED_PORT, Part::Port),
    ("x-forwarded-uri", Part::Target),
    ("x-forwarded-for", Part::Address),
    ("x-original-method", Part::Method),
    ("x-original-uri", Part::Target),
    ("x-original-url", Part::Url),
    ("x-real-ip", Part::Address),
    ("x-request-id", Part::RequestId),
];

impl Part {
    /// What the gateway puts in this header, under whatever spelling.
    pub fn in_header(name: &str) -> Option<Self> {
        let mut described = DESCRIPTION.iter();
        let (_, part) = described.find(|(known, _)| reads_as(name, known))?;
        Some(*part)
    }

    pub fn of<'r>(self, request: &'r RequestContext<'_>) -> Cow<'r, str> {
        let (head, client) = (&request.head, &request.client);
        match self {
            Self::Method => head.method.as_str().into(),
            Self::Scheme if client.https => "https".into(),
            Self::Scheme => "http".into(),
            Self::Host => as_routed(judged_host(request)),
            Self::Port => port(request).to_string().into(),
            Self::Target => match head.query {
                Some(query) => format!("{}?{query}", head.path).into(),
                None => head.path.into(),
            },
            Self::Url => {
                let parts = [Self::Scheme, Self::Host, Self::Target];
                let [scheme, host, target] = parts.map(|part| part.of(request));
                format!("{scheme}://{host}{target}").into()
            }
            Self::Address => (*client.text).into(),
            Self::RequestId => request.id.as_str().into(),
        }
    }
}

/// Many load balancers pass a client's `X-Forwarded-Host` on. Were it always believed, the service
/// could be asked about a public host while the request goes to a guarded one's route.
fn judged_host<'r>(request: &'r RequestContext<'_>) -> &'r str {
    let authority = request.head.authority;
    let is_believed = |forwarded: &&str| {
        let screen = request.screen;
        screen.is_some_and(|screen| screen.routes_alike(forwarded, authority))
    };
    request.client.host.filter(is_believed).unwrap_or(authority)
}

/// Routes take `ADMIN.example.` for `admin.example`, so a service that compares names must too.
fn as_routed(authority: &str) -> Cow<'_, str> {
    let name = host_of(authority).filter(|name| !name.is_empty());
    let name = name.unwrap_or(NO_HOST.into());
    match port_of(authority) {
        Some(port) => format!("{name}:{port}").into(),
        None => name,
    }
}

/// As Traefik finds it: a trusted proxy's, or else the host's, or else the scheme's.
fn port(request: &RequestContext<'_>) -> u16 {
    let name = HeaderName::from_static(FORWARDED_PORT);
    if request.client.sender == Sender::Proxy
        && let Some(last) = tokens(request.head.headers, name).last()
        && let Ok(port) = String::from_utf8_lossy(last).parse()
    {
        return port;
    }

    let of_scheme = if request.client.https { 443 } else { 80 };
    port_of(judged_host(request)).unwrap_or(of_scheme)
}

fn port_of(authority: &str) -> Option<u16> {
    authority.rsplit_once(':')?.1.parse().ok()
}

/// `own` are the operator's headers, which replace any others.
pub fn headers(request: &RequestContext<'_>, own: &HeaderMap) -> HeaderMap {
    let is_own = |name: &str| own.keys().any(|own| reads_as(name, own.as_str()));

    let mut headers = HeaderMap::new();
    for field in request.head.headers.fields() {
        if is_shown(request, field.name) && !is_own(field.name) {
            headers.copy(field);
        }
    }

    // An HTTP/2 client may send each cookie as a field of its own (RFC 9113 §8.2.3).
    if headers.remove(COOKIE).is_some() {
        let line = Vec::from_iter(shown_cookies(request)).join(&b"; "[..]);
        if !line.is_empty() {
            headers.add(&COOKIE, &line);
        }
    }

    for (name, part) in DESCRIPTION {
        headers.add(&HeaderName::from_static(name), part.of(request).as_bytes());
    }
    headers.extend(own.clone());
    headers
}

/// The client's cookies that the service gets, each with its name.
pub fn shown_cookies<'r>(request: &'r RequestContext<'_>) -> impl Iterator<Item = &'r [u8]> {
    let lines = request.head.headers.get_all(COOKIE);
    let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    pairs
        .map(<[u8]>::trim_ascii)
        .filter(move |pair| !pair.is_empty() && is_cookie_shown(request, cookie_name(pair)))
}

/// A login's cookies are a credential for other routes, and say nothing to the service.
pub fn is_cookie_shown(request: &RequestContext<'_>, name: &[u8]) -> bool {
    let screen = request.screen;
    screen.is_some_and(|screen| !screen.owns_cookie(name))
}

/// The headers that are there to carry a credential. The service is a part of the proxy that
/// `Proxy-Authorization` is meant for (RFC 9110 §11.7.2).
pub fn is_credential_header(name: &str) -> bool {
    name == AUTHORIZATION || name == PROXY_AUTHORIZATION
}

/// Whether the service gets this header of the client's.
pub fn is_shown(request: &RequestContext<'_>, name: &str) -> bool {
    let starts_as = |start: &str| {
        let sent = name.get(..start.len());
        sent.is_some_and(|sent| reads_as(sent, start))
    };
    // These are about the backend's resource. The service would apply them to its own answer, and
    // give 304, 412 or 416 (RFC 9110 §13.2.1).
    let is_conditional = starts_as("if-") || name == "range";
    if is_conditional || starts_as("x-original-") || Part::in_header(name).is_some() {
        return false;
    }

    // The service needs the client's credential even where the backend gets a copy in its place.
    let sender = request.client.sender;
    is_credential_header(name)
        || request
            .screen
            .is_some_and(|screen| screen.lets_through(name, sender))
}
