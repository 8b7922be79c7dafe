//! What a browser is shown or sent to, and whether a request is a browser's page load at all.

use http::header::{
    ACCEPT, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, LOCATION, REFERRER_POLICY,
};
use http::{Method, StatusCode};

use crate::envelope::{Refusal, escape_markup};
use crate::request::{Reply, RequestHead, tokens};

/// Only a page load can follow a redirect to the provider, and be repeated afterwards. Browsers send
/// `Sec-Fetch-Mode` to secure origins alone. A service worker that passes a page load on with any
/// option makes its mode `same-origin`, and leaves its `Accept`. A script may have that mode too, and
/// ask for HTML, but only a browser's own `Accept` lists XHTML.
pub fn is_page_load(head: &RequestHead) -> bool {
    if head.method != Method::GET || head.is_websocket() {
        return false;
    }
    let telling_type: &[u8] = match head.headers.get("sec-fetch-mode") {
        None => b"text/html",
        Some(mode) if mode == "same-origin" => b"application/xhtml+xml",
        Some(mode) => return mode == "navigate",
    };

    tokens(head.headers, ACCEPT).any(|range| {
        let media_type = range.split(|byte| *byte == b';').next().unwrap_or(range);
        media_type.trim_ascii().eq_ignore_ascii_case(telling_type)
    })
}

pub fn redirect(status: StatusCode, location: &str) -> Reply {
    let mut reply = uncached(status);
    reply.set(LOCATION, location);
    reply
}

/// The one way on from a page. It is never taken by itself, so no failure makes a loop.
pub enum Next<'u> {
    Link(&'static str, &'u str),
    /// A button that posts to the page's own URL.
    Confirm(&'static str),
}

pub fn page(status: StatusCode, title: &'static str, text: &str, next: Next) -> Reply {
    let next = match next {
        Next::Link(label, url) => format!(r#"<p><a href="{}">{label}</a>"#, escape_markup(url)),
        Next::Confirm(label) => format!(r#"<form method="post"><button>{label}</button></form>"#),
    };
    let text = escape_markup(text);

    let mut reply = uncached(status);
    reply.set(CONTENT_TYPE, "text/html; charset=utf-8");
    reply.set(
        CONTENT_SECURITY_POLICY,
        "default-src 'none'; frame-ancestors 'none'",
    );
    reply.body = format!(
        "<!doctype html>\n<html lang=\"en\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n<h1>{title}</h1>\n<p>{text}\n{next}\n"
    )
    .into();
    reply
}

pub fn explained(refusal: Refusal, title: &'static str, next: Next) -> Refusal {
    let page = explanation(&refusal, title, next);
    refusal.with_reply(page)
}

/// A page that tells a person of a refusal. What the gateway demands of claims, and what went wrong
/// behind it, is for the log alone.
pub fn explanation(refusal: &Refusal, title: &'static str, next: Next) -> Reply {
    let (status, text) = match refusal.reason.status() {
        StatusCode::UNAUTHORIZED => (StatusCode::FORBIDDEN, "This account was not accepted here."),
        status if status.is_server_error() => (status, "The identity provider is not available."),
        status => (status, &*refusal.detail),
    };
    page(status, title, text, next)
}

/// A callback's URL holds a code, which no `Referer` may carry off (RFC 9700 §4.2.4).
fn uncached(status: StatusCode) -> Reply {
    let mut reply = Reply::empty(status);
    reply.set(CACHE_CONTROL, "no-store");
    reply.set(REFERRER_POLICY, "strict-origin");
    reply
}
