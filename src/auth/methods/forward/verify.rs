//! Asks the service about a request, and makes a caller of its answer.
//!
//! Only an identity is ever cached or shared. Cookies and denials go to the one request that the
//! service saw.

use std::sync::Arc;
use std::time::Duration;

use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tokio::sync::oneshot;
use url::Url;

use super::answer::{Ruling, claims_of};
use super::cache_key::CacheKey;
use super::config::ForwardConfig;
use super::question;
use crate::auth::answer_headers::CopiedHeader;
use crate::auth::claims::{ensure_present, ensure_values};
use crate::auth::credential::read_credential;
use crate::auth::identity::Identity;
use crate::auth::mapping::IdentityMapping;
use crate::auth::method::Outcome;
use crate::auth::setup::Setup;
use crate::base::headers::HeaderList;
use crate::config::ConfigError;
use crate::envelope::{Reason, Refusal, Reply};
use crate::outbound::{FetchError, HttpClient, Lookup, LookupSettings};
use crate::request::{Extracted, RequestContext, StepResult};

/// Without a cache, every request is a question.
const MAX_AT_ONCE: usize = 1024;

/// Where services name their user: Authelia, oauth2-proxy, Authentik, then home-made ones.
pub const USUAL_PRINCIPALS: [&str; 6] = [
    "remote-user",
    "x-auth-request-user",
    "x-authentik-username",
    "x-forwarded-user",
    "x-user",
    "x-user-id",
];

/// One authenticator's service and rules, and the identities in its cache.
pub struct Forward {
    pub rules: Arc<Rules>,
    /// `None` offline.
    endpoint: Option<Arc<Endpoint>>,
    own_headers: HeaderMap,
    cache_key: Option<CacheKey>,
    lookup: Arc<Lookup<Arc<Identity>>>,
}

pub struct Rules {
    pub config: ForwardConfig,
    mapping: IdentityMapping,
    name: Arc<str>,
}

struct Endpoint {
    http: HttpClient,
    url: Url,
}

/// What comes of one answer.
enum Verdict {
    /// The config may yet refuse whom the service admits.
    Admitted {
        identity: Result<Arc<Identity>, Refusal>,
        cookies: Vec<HeaderValue>,
    },
    Denied(Reply),
}

impl Forward {
    pub fn compile(
        setup: &mut Setup,
        config: &ForwardConfig,
        mapping: IdentityMapping,
    ) -> Result<Self, ConfigError> {
        let service = config.service().compile(setup)?;
        let settings = LookupSettings {
            service: "forward auth",
            timeout: service.timeout,
            keep_hits: config.cache.0,
            keep_misses: Duration::ZERO,
            at_once: MAX_AT_ONCE,
        };
        let source = setup.settings();
        let lookup = Lookup::keep(setup.loader, &setup.name, settings, source);
        setup.facts.lookups.push(lookup.health());

        let url = service.url;
        Ok(Self {
            rules: Arc::new(Rules {
                config: config.clone(),
                mapping,
                name: setup.name.clone(),
            }),
            endpoint: service.http.map(|http| Arc::new(Endpoint { http, url })),
            own_headers: service.headers,
            cache_key: CacheKey::compile(setup, config)?,
            lookup,
        })
    }

    pub async fn verify(&self, request: &RequestContext<'_>) -> Result<Outcome, Refusal> {
        let Some(endpoint) = &self.endpoint else {
            request.trace("auth", StepResult::LeftOut, || {
                let why = "the service was not asked, and is taken to know nobody but a stand-in";
                (format!("{}: {why}", self.rules.name), None)
            });
            return Ok(Outcome::Absent);
        };
        let ask = || {
            let headers = question::headers(request, &self.own_headers);
            self.rules.clone().ask(endpoint.clone(), headers)
        };

        if let Some(key) = self.cache_key.as_ref().and_then(|key| key.of(request)) {
            let mut own_verdict = None;
            let ask_and_share = || {
                let (sender, receiver) = oneshot::channel();
                own_verdict = Some(receiver);
                share_identity(ask(), sender)
            };
            let now = request.now.monotonic;
            let shared = self.lookup.get(&key, now, ask_and_share).await?;

            if let Some(verdict) = own_verdict.and_then(|mut own| own.try_recv().ok()) {
                return self.carry_out(request, verdict);
            }
            if let Some(identity) = shared {
                return Ok(Outcome::Valid(Arc::clone(&*identity).into()));
            }
        }

        let verdict = Box::pin(self.lookup.ask_alone(ask())).await?;
        self.carry_out(request, verdict)
    }

    fn carry_out(
        &self,
        request: &RequestContext<'_>,
        verdict: Verdict,
    ) -> Result<Outcome, Refusal> {
        let reply = match verdict {
            Verdict::Denied(reply) => reply,
            Verdict::Admitted { identity, cookies } => {
                for cookie in cookies {
                    request.add_response_header(SET_COOKIE, cookie);
                }
                return Ok(Outcome::Valid(identity?.into()));
            }
        };

        let reason = if reply.status.is_client_error() && reply.status != StatusCode::UNAUTHORIZED {
            Reason::ServiceDenied
        } else if self.has_credential(request) {
            Reason::NotSignedIn
        } else {
            Reason::NoCredential
        };
        let detail = format!("the service answered {}", reply.status);
        Err(reason.because(detail).with_reply(reply))
    }

    /// Whether a denied caller tried to sign in, and so is not anonymous.
    fn has_credential(&self, request: &RequestContext<'_>) -> bool {
        let (sources, headers) = (&self.rules.config.token, request.head.headers);
        if sources.is_empty() {
            let mut cookies = question::shown_cookies(request);
            return headers.names().any(question::is_credential_header) || cookies.next().is_some();
        }
        let mut sent = sources
            .iter()
            .map(|source| read_credential(request, source));
        sent.any(|credential| !matches!(credential, Ok(None)))
    }
}

/// Hands the cache the identity, and the `asker` the whole verdict.
async fn share_identity(
    asking: impl Future<Output = Result<Verdict, FetchError>>,
    asker: oneshot::Sender<Verdict>,
) -> Result<Option<Arc<Identity>>, FetchError> {
    let verdict = asking.await?;
    let identity = match &verdict {
        Verdict::Admitted { identity, .. } => identity.clone().ok(),
        Verdict::Denied(_) => None,
    };

    // The asker's client may have left.
    let _ = asker.send(verdict);
    Ok(identity)
}

impl Rules {
    async fn ask(
        self: Arc<Self>,
        endpoint: Arc<Endpoint>,
        headers: HeaderMap,
    ) -> Result<Verdict, FetchError> {
        let asking = endpoint
            .http
            .exchange(Method::GET, &endpoint.url, headers, None);

        Ok(match Ruling::read(Box::pin(asking).await?)? {
            Ruling::Deny(reply) => Verdict::Denied(reply),
            Ruling::Admit(headers) => Verdict::Admitted {
                identity: self.identify(&headers),
                cookies: headers
                    .get_all(SET_COOKIE)
                    .flat_map(|line| line.as_bytes().try_into())
                    .collect(),
            },
        })
    }

    /// The caller that a 2xx with these headers stands for.
    pub fn identify(&self, headers: &HeaderList) -> Result<Arc<Identity>, Refusal> {
        let claims = claims_of(headers);
        ensure_values(&self.config.require, &claims, Reason::WrongClaim)?;
        ensure_present(&self.config.require_present, &claims)?;

        let mut copies = Vec::new();
        for name in self.config.copy_headers.iter() {
            copies.extend(headers.get_all(&name.0).map(|line| CopiedHeader {
                name: name.clone(),
                value: line.as_bytes().into(),
            }));
        }

        let principal = match Extracted::first_of(&claims, &USUAL_PRINCIPALS) {
            Extracted::Absent => self.name.to_string(),
            named => named.one().unwrap_or_default().into(),
        };
        self.mapping.complete(Identity {
            principal,
            claims,
            copied_headers: Some(copies),
            ..self.mapping.blank()
        })
    }
}
