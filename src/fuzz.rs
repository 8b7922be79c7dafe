//! Feeds any bytes to the parsers that are ours, and asserts what must hold of the result.
//! `scripts/fuzz` drives it under libFuzzer, starting from the files in `tests/seeds`.
//!
//! An input's first line says what the rest is. [`run`] has the list.

mod acme;
mod answers;
mod certificates;
pub mod charge;
mod dpop;
mod frames;
mod header_table;
mod log;
mod openapi;
mod openings;
mod records;
mod responses;
mod traces;

use std::io::Cursor;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::LazyLock;

use futures_util::FutureExt;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::base::clock::Now;
use crate::config::route::Format;
use crate::config::{ConfigDuration, LoadMode, Rate, Size, Source};
use crate::envelope::{Context, lift, render};
use crate::policy::Gateway;
use crate::request::BasicCredentials;
use crate::request::pattern::Pattern;
use crate::review::simulate::SimulatedRequest;
use crate::transport::{BufferedIo, Chunk, ClientHead, PendingResponse};

#[cfg(feature = "fuzz")]
libfuzzer_sys::fuzz_target!(|input: &[u8]| run(input));

/// No input holds a credential that these accept, so only the public routes can be reached.
const CONFIG: &str = r#"
[server]
trusted_proxies = "10.0.0.0/8"
client_ip_header = "Forwarded"

[auth.users]
type = "jwt"
algorithms = "HS256"
secret = "unknown to the fuzzer"
token = ["bearer", "cookie:login", "query:token", "body:/a/token"]

[auth.people]
type = "oidc"
issuer = "https://id.test"
client_id = "gateway"
redirect_url = "https://a.test/oauth/callback"
session_secret = "unknown to the fuzzer, and long enough"

[auth.nostr]
type = "nip98"
origins = "https://a.test"
allow = []

[auth]
standard = { type = "webhook", scheme = "standard", secret = "whsec_unknowntothefuzzer" }
stripe = { type = "webhook", scheme = "stripe", secret = "unknown to the fuzzer" }
github = { type = "webhook", scheme = "github", secret = "unknown to the fuzzer" }

[[route]]
match = "/admin/hooks"
auth = ["standard", "stripe", "github"]

[[route]]
match = "/admin/{*rest}"
auth = ["users", "nostr"]

[[route]]
match = "/users/{id}"
auth = ["users", "people"]
csrf = "browser"

[[route]]
match = ["/items/{id}:archive", "/$metadata"]
auth = "users"

[[route]]
match = ["/files/{name}.json", "/docs/{name}"]
auth = "none"
rewrite = "/rewritten/{name}/view"
map_redirects = true
encoded_controls = true

[[route]]
match = "/checked"
auth = "none"
validate.query.properties.a.items.type = "integer"
validate.body.properties.a.properties.b.type = "boolean"

[[route]]
match = "/{*rest}"
auth = "none"
encoded_slashes = true
encoded_controls = true
map_redirects = true
cors.origins = "https://*.a.test"
forward_headers = { X-Cookie = "cookie:c", X-Query = "query:q" }
"#;

const UNUSED_ENDS: &str = r#"
[[listener]]
address = "127.0.0.1:0"

[upstream.api]
servers = "http://127.0.0.1:1"

[defaults]
upstream = "api"
"#;

static GATEWAY: LazyLock<Gateway> = LazyLock::new(|| gateway(CONFIG));

/// Loads `config`, with a listener and an upstream that are never used.
pub fn gateway(config: &str) -> Gateway {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("{config}\n{UNUSED_ENDS}")).unwrap();
    Gateway::load(file.path(), LoadMode::Offline).unwrap_or_else(|error| panic!("{error}"))
}

fn run(input: &[u8]) {
    let Some(end) = memchr::memchr(b'\n', input) else {
        return;
    };
    let bytes = &input[end + 1..];
    let text = String::from_utf8_lossy(bytes);

    match &input[..end] {
        b"acme" => acme::answer(bytes),
        b"answer" => _ = answers::answer(bytes),
        b"basic" => _ = BasicCredentials::decode(&text),
        b"certificate" => _ = certificates::chain(bytes),
        b"charge" => _ = charge::body(bytes),
        b"crl" => certificates::revocation_list(bytes),
        b"dpop" => _ = dpop::proof(&text),
        b"forwarded-cert" => _ = certificates::forwarded(bytes),
        b"grpc-web" => traces::grpc_web(bytes),
        b"head" => _ = ClientHead::assert_both_ways_agree(bytes),
        b"hpack" => header_table::block(bytes),
        b"http2" => _ = frames::http2(bytes),
        b"key-set" => certificates::key_set(bytes),
        b"log" => log::read(&GATEWAY, bytes),
        b"oidc" => crate::auth::methods::oidc::fuzz_answer(bytes),
        b"openapi" => _ = openapi::input(&text),
        b"otlp" => traces::collector_reply(bytes),
        b"proxy" => _ = openings::proxy_header(bytes),
        b"redis" => _ = redis_reply(bytes),
        b"request" => _ = request(&text),
        b"response" => _ = response(bytes),
        b"revocation" => records::revocation(&text),
        b"row" => _ = records::row(bytes),
        b"tls" => openings::tls_records(bytes),
        b"traceparent" => traces::traceparent(bytes),
        b"tracestate" => _ = traces::tracestate(bytes),
        b"value" => text.lines().for_each(value),
        b"websocket" => frames::websocket(bytes),
        _ => {}
    }
}

fn value(text: &str) {
    reads_back::<Rate>(text);
    reads_back::<ConfigDuration>(text);
    reads_back::<Size>(text);
    reads_back::<Source>(text);
    reads_back::<Pattern>(text);
}

/// What a store sends.
fn redis_reply(bytes: &[u8]) -> Option<()> {
    let value = redis::parse_redis_value(bytes).ok()?;
    crate::outbound::fuzz_store_reply(&value, bytes);
    crate::limit::fuzz::reply(&value)
}

/// A method and a URL, header lines, a blank line and a body.
fn simulated(text: &str) -> Option<SimulatedRequest> {
    let (head, body) = text.split_once("\n\n").unwrap_or((text, ""));
    let mut lines = head.lines();
    let (method, url) = lines.next()?.split_once(' ')?;
    Some(SimulatedRequest {
        method: method.into(),
        url: url.into(),
        headers: lines
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.into(), value.into()))
            .collect(),
        body: body.to_owned().into(),
        ip: [10, 0, 0, 1].into(),
        chain: Vec::new(),
        mock_identities: Vec::new(),
    })
}

fn request(text: &str) -> Option<()> {
    let report = simulated(text)?.run(&GATEWAY, Now::read()).ok()?;
    if report.upstream.is_none() {
        assert!(
            report.status == Some(204)
                || serde_json::from_str::<Value>(&report.body).is_ok()
                || report.body.is_empty()
        );
        return None;
    }

    let sent = |name: &str| {
        let alike = report
            .headers
            .iter()
            .filter(|(sent, _)| sent.replace(|c: char| !c.is_alphanumeric(), "-") == name);
        alike.map(|(_, value)| value.as_str()).collect::<Vec<_>>()
    };
    assert!(sent("x-tenant-id").is_empty() && sent("x-principal-id").is_empty());
    assert!(matches!(sent("x-forwarded-for")[..], [address] if address.parse::<IpAddr>().is_ok()));

    let path = report.path.as_ref()?.split('?').next()?;
    let is_rewritten = report.steps.iter().any(|step| step.stage == "rewrite");
    assert_is_public(path, is_rewritten);

    for destination in sent("destination") {
        let path = match destination
            .split_once("://")
            .filter(|_| !destination.starts_with('/'))
        {
            Some((_, rest)) => &rest[rest.find('/')?..],
            None => destination,
        };
        // The other routes leave it alone.
        if report
            .steps
            .iter()
            .any(|step| step.stage == "map_redirects")
        {
            assert_is_public(path, is_rewritten);
        }
    }
    Some(())
}

/// As a lenient backend reads it.
fn assert_is_public(path: &str, is_rewritten: bool) {
    let path = percent_decode_str(path)
        .decode_utf8_lossy()
        .to_lowercase()
        .replace('\\', "/")
        .replace(['\t', '\r', '\n'], "");
    let segments = path
        .split('/')
        .filter_map(|segment| segment.split(';').next())
        .filter(|name| !name.is_empty());
    let segments: Vec<_> = segments.collect();

    let is_public = match segments[..] {
        _ if is_rewritten => matches!(segments[..], ["rewritten", _, "view"]),
        ["admin", ..] | ["users", _] | ["$metadata"] => false,
        ["items", item] => item == ":archive" || !item.ends_with(":archive"),
        _ => true,
    };
    assert!(is_public && !segments.contains(&".."), "{path}");
}

/// What a backend sends.
fn response(bytes: &[u8]) -> Option<()> {
    let io = BufferedIo::new(Box::new(Cursor::new(bytes.to_vec())));
    let mut response = PendingResponse::Http1(&io)
        .next(false)
        .now_or_never()?
        .ok()?;
    assert!(response.headers.fields().all(|field| {
        field.spelling().eq_ignore_ascii_case(field.name.as_bytes()) && field.to_owned().is_some()
    }));

    responses::redirects(&response.headers);

    let mut body = Vec::new();
    while let Chunk::Data(data) = response.body.next().now_or_never()?.ok()? {
        body.extend(data);
    }
    assert!(
        body.is_empty()
            || response
                .length
                .is_none_or(|length| length == body.len() as u64)
    );

    responses::error(response.status, &response.headers, &body);

    let envelope = lift(response.status, &response.headers, Some(&body));
    for format in Format::JSON {
        let (_, text) = render(
            &envelope,
            &Context {
                format,
                request_id: "r",
                retry: None,
            },
        );
        assert!(serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok());
        assert!(http::HeaderValue::from_str(&envelope.code_in(format)).is_ok());
    }
    Some(())
}

/// Whatever parses prints as something that means the same.
fn reads_back<T: FromStr + ToString + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert!(
            value
                .to_string()
                .parse()
                .is_ok_and(|again: T| again == value),
            "{text:?}"
        );
    }
}

#[test]
fn the_seeds_and_past_findings_hold() {
    let seeds = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/seeds")).unwrap();
    assert!(
        seeds
            .map(|file| run(&std::fs::read(file.unwrap().path()).unwrap()))
            .count()
            > 5
    );
}
