//! Cross-origin resource sharing.

use http::header::*;
use http::{Method, StatusCode};

use crate::base::headers::HeaderList;
use crate::config::{ConfigDuration, ConfigError, KeyPath, Loader, Secret, join, route};
use crate::envelope::{Reason, Refusal};
use crate::request::{HeaderSink, Reply, RequestHead, tokens};

/// What the gateway itself may send, which a page could not otherwise read.
const ALWAYS_EXPOSED: &str = "retry-after, www-authenticate, ratelimit, ratelimit-policy, \
    x-ratelimit-limit, x-ratelimit-remaining, x-ratelimit-reset";

/// Where a gRPC-Web error with no body has its status (gRPC's PROTOCOL-WEB).
const EXPOSED_TO_GRPC: &str = "grpc-status, grpc-message, grpc-status-details-bin";

/// Each is an exact origin, "https://*.example.com", or "*".
pub struct Origins(pub Vec<String>);

impl Origins {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        origins: &[Secret],
    ) -> Result<Self, ConfigError> {
        let mut all = Vec::new();
        for origin in origins {
            let origin = if *origin == Secret::Short("*".into()) {
                "*".into()
            } else {
                loader.origin(at, origin)?
            };
            let well_placed = origin == "*" || !origin.replacen("://*.", "", 1).contains('*');
            loader.ensure(
                well_placed,
                at,
                "a wildcard stands for subdomains: \"https://*.example.com\"",
            )?;
            all.push(origin);
        }
        Ok(Self(all))
    }

    pub fn holds(&self, origin: &str) -> bool {
        let is_labels = |labels: &str| {
            !labels.is_empty()
                && labels
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        self.0.iter().any(|listed| match listed.split_once('*') {
            None => listed.eq_ignore_ascii_case(origin),
            Some(("", "")) => true,
            Some((scheme, domain)) => origin
                .strip_prefix(scheme)
                .and_then(|rest| rest.strip_suffix(domain))
                .is_some_and(is_labels),
        })
    }
}

/// A route's `cors`: whose pages may read its responses (the Fetch Standard's CORS protocol).
pub struct Cors {
    pub origins: Origins,
    config: route::Cors,
    exposed: String,
    exposed_to_grpc: String,
    any: bool,
}

/// The one `Origin` of a request.
pub fn origin(headers: &HeaderList) -> Option<&str> {
    let mut lines = headers.get_all(ORIGIN);
    match (lines.next(), lines.next()) {
        (Some(only), None) => only.as_ascii(),
        _ => None,
    }
}

/// The method that a preflight asks about. Any other OPTIONS is routed like any request.
pub fn preflight_method(request: &RequestHead) -> Option<Method> {
    if request.method != Method::OPTIONS || !request.headers.contains_key(ORIGIN) {
        return None;
    }
    Method::from_bytes(
        request
            .headers
            .get(ACCESS_CONTROL_REQUEST_METHOD)?
            .as_bytes(),
    )
    .ok()
}

/// The headers that a preflight asks about, as a list.
pub fn requested_headers(headers: &HeaderList) -> String {
    let names = tokens(headers, ACCESS_CONTROL_REQUEST_HEADERS);
    join(names.map(String::from_utf8_lossy), ", ")
}

impl Cors {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        config: &route::Cors,
        own_headers: &[&str],
    ) -> Result<Self, ConfigError> {
        let origins = Origins::compile(loader, &at.key("origins"), &config.origins)?;
        let any = origins.0.iter().any(|origin| origin == "*");
        if any && config.credentials {
            return Err(loader
                .error(
                    at,
                    "\"*\" with credentials would let any site act as a signed-in user",
                )
                .help("list the origins"));
        }

        let exposed = config
            .expose
            .iter()
            .map(|name| name.0.as_str())
            .chain(own_headers.iter().copied())
            .chain([ALWAYS_EXPOSED]);
        let exposed = join(exposed, ", ");
        Ok(Self {
            origins,
            exposed_to_grpc: format!("{exposed}, {EXPOSED_TO_GRPC}"),
            exposed,
            config: config.clone(),
            any,
        })
    }

    /// The value of `Access-Control-Allow-Origin` for a request, if its origin is allowed.
    pub fn allowed<'h>(&self, headers: &'h HeaderList) -> Option<&'h str> {
        if self.any {
            Some("*")
        } else {
            origin(headers).filter(|origin| self.origins.holds(origin))
        }
    }

    pub fn check(&self, headers: &HeaderList) -> Result<(), Refusal> {
        Reason::Cors.unless(
            !self.config.refuse_unlisted || self.allowed(headers).is_some(),
            "the origin is not listed",
        )
    }

    /// States what is allowed. The browser compares that with what it wanted.
    pub fn preflight(&self, headers: &HeaderList, method: &Method) -> Result<Box<Reply>, Refusal> {
        Reason::Cors.unless(self.allowed(headers).is_some(), "the origin is not listed")?;
        let mut reply = Box::new(Reply::empty(StatusCode::NO_CONTENT));

        let methods = match &self.config.methods {
            Some(methods) => join(methods.iter(), ", "),
            None => method.to_string(),
        };
        reply.set(ACCESS_CONTROL_ALLOW_METHODS, &methods);

        let allowed = match &self.config.headers {
            Some(names) => join(names.iter().map(|name| &name.0), ", "),
            None => requested_headers(headers),
        };
        if !allowed.is_empty() {
            reply.set(ACCESS_CONTROL_ALLOW_HEADERS, &allowed);
        }

        let max_age = self.config.max_age.unwrap_or(ConfigDuration::seconds(600));
        reply.set(ACCESS_CONTROL_MAX_AGE, &max_age.0.as_secs().to_string());
        reply.set(
            VARY,
            "Access-Control-Request-Method, Access-Control-Request-Headers",
        );
        Ok(reply)
    }

    pub fn decorate(&self, request: &RequestHead, out: &mut impl HeaderSink) {
        if !self.any {
            out.add(&VARY, b"Origin");
        }
        if let Some(origin) = self.allowed(request.headers) {
            let exposed = if request.is_grpc() {
                &self.exposed_to_grpc
            } else {
                &self.exposed
            };
            out.add(&ACCESS_CONTROL_ALLOW_ORIGIN, origin.as_bytes());
            out.add(&ACCESS_CONTROL_EXPOSE_HEADERS, exposed.as_bytes());
            if self.config.credentials {
                out.add(&ACCESS_CONTROL_ALLOW_CREDENTIALS, b"true");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_is_listed_whole_or_as_a_subdomain() {
        for (listed, origin, expected) in [
            ("*", "null", true),
            ("https://a.test", "https://a.test", true),
            ("https://a.test", "http://a.test", false),
            ("https://a.test", "https://a.test:8443", false),
            ("https://a.test", "https://a.test.b.test", false),
            ("https://*.a.test", "https://x.y.a.test", true),
            ("https://*.a.test", "https://a.test", false),
            ("https://*.a.test", "https://.a.test", false),
            ("https://*.a.test", "https://xa.test", false),
            ("https://*.a.test", "https://b.test/.a.test", false),
        ] {
            let holds = Origins(vec![listed.into()]).holds(origin);
            assert_eq!(holds, expected, "{origin} in {listed}");
        }
    }
}
