//! The URLs that an event's `u` tag may name, and the hosts that its `server` tags may.

use std::borrow::Cow;

use url::{Position, Url};

use crate::config::join;
use crate::envelope::{Reason, Refusal, quote};
use crate::request::{RequestContext, host_of};

/// One target, at any of several origins.
pub struct ExpectedUrl<'a> {
    origins: Vec<&'a str>,
    /// The path and the query.
    target: String,
}

impl<'a> ExpectedUrl<'a> {
    /// What a reusable event signs: the root of any origin.
    pub fn root(origins: &'a [String]) -> Self {
        Self {
            origins: origins.iter().map(String::as_str).collect(),
            target: "/".into(),
        }
    }

    /// What a strict event signs: the request's own absolute URL, query included (NIP-98).
    pub fn of(request: &RequestContext, origins: &'a [String]) -> Self {
        let head = &request.head;
        let target = match head.query {
            Some(query) => format!("{}?{query}", head.path),
            None => head.path.into(),
        };

        Self {
            origins: origins_for(origins, authorities(request)),
            target,
        }
    }

    pub fn check(&self, request: &RequestContext, signed: &str) -> Result<(), Refusal> {
        if self.matches(signed) {
            return Ok(());
        }

        // A log never holds a query's values.
        let show = |url: &str| match url.split_once('?') {
            Some((start, _)) if request.dry_run.is_none() => quote(&format!("{start}?…")),
            _ => quote(url),
        };
        let expected = self
            .origins
            .iter()
            .map(|origin| show(&format!("{origin}{}", self.target)));
        let detail = format!(
            "u tag is {}, expected {}",
            show(signed),
            join(expected, " or ")
        );
        Err(Reason::WrongUrl.because(detail))
    }

    /// As written, or as a client's URL parser would have sent it.
    fn matches(&self, signed: &str) -> bool {
        let is_as_written = |origin: &&str| signed.strip_prefix(origin) == Some(&self.target);
        if self.origins.iter().any(is_as_written) {
            return true;
        }

        let Ok(url) = Url::parse(signed) else {
            return false;
        };
        self.origins.contains(&&url[..Position::AfterPort])
            && url[Position::BeforePath..Position::AfterQuery] == self.target
    }
}

/// Whether one of `servers` is this one: a domain (BUD-11), or a URL as older clients write it.
pub fn names_server<'s>(
    request: &RequestContext,
    origins: &[String],
    servers: impl Iterator<Item = &'s str>,
) -> bool {
    let own = origins_for(origins, authorities(request));
    let mut hosts = servers.filter_map(host_in);
    hosts.any(|host| {
        own.iter()
            .any(|origin| host_in(origin).as_ref() == Some(&host))
    })
}

fn host_in(server: &str) -> Option<Cow<'_, str>> {
    let after_scheme = server.split_once("://").map_or(server, |(_, rest)| rest);
    host_of(after_scheme.split('/').next()?)
}

/// The host that was asked for, of the gateway and of a trusted proxy.
fn authorities<'r>(
    request: &RequestContext<'r>,
) -> impl Iterator<Item = &'r str> + Clone + use<'r> {
    [Some(request.head.authority), request.client.host]
        .into_iter()
        .flatten()
}

/// A strict event is for the host that was asked for. Behind a proxy that renames the host, none of
/// the origins has it, and the event may be for any of them.
fn origins_for<'a, 'r>(
    origins: &'a [String],
    authorities: impl Iterator<Item = &'r str> + Clone,
) -> Vec<&'a str> {
    let asked = authorities.filter_map(host_of);
    let is_asked = |origin: &&str| {
        let own = host_in(origin);
        own.is_some_and(|own| asked.clone().any(|host| host == own))
    };

    let all = origins.iter().map(String::as_str);
    let matching: Vec<_> = all.clone().filter(is_asked).collect();
    if matching.is_empty() {
        all.collect()
    } else {
        matching
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signed_url_is_the_request_s_own() {
        let origins = ["https://a.test".into(), "https://b.test".into()];
        for (authority, signed, matches) in [
            ("a.test", "https://a.test/%C3%A9?q=1", true),
            ("a.test", "HTTPS://A.test:443/é?q=1#top", true),
            ("a.test", "https://a.test/%C3%A9", false),
            ("a.test", "http://a.test/%C3%A9?q=1", false),
            ("a.test", "https://a.test.c.test/%C3%A9?q=1", false),
            ("a.test", "https://user@a.test/%C3%A9?q=1", false),
            ("A.test:8443", "https://b.test/%C3%A9?q=1", false),
            ("internal", "https://b.test/%C3%A9?q=1", true),
            ("internal", "https://internal/%C3%A9?q=1", false),
        ] {
            let expected = ExpectedUrl {
                origins: origins_for(&origins, [authority].into_iter()),
                target: "/%C3%A9?q=1".into(),
            };
            assert_eq!(expected.matches(signed), matches, "{authority} {signed}");
        }
    }
}
