//! The provider's endpoints, and the gateway as a client of them.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use serde_json::Value;
use url::Url;

use super::config::OidcConfig;
use crate::auth::key_set::KeySet;
use crate::auth::oauth_client::{ClientAuth, Form};
use crate::auth::setup::Setup;
use crate::base::clock::Now;
use crate::base::heap::HeapSize;
use crate::config::{ConfigError, members};
use crate::envelope::{Reason, Refusal};
use crate::outbound::{FetchError, HttpClient, Lookup, LookupSettings};
use crate::request::{RequestContext, StepResult};

/// How long a refresh's answer serves requests that still have the old cookie. To send a rotated
/// token again would have the provider end the whole grant (RFC 9700 §4.14.2).
const GRACE: Duration = Duration::from_secs(60);
const REQUESTS_AT_ONCE: usize = 64;

pub struct Provider {
    pub issuer: String,
    pub client_id: String,
    client_secret: Option<String>,
    client_auth: Option<ClientAuth>,
    /// `None` offline.
    link: Option<Link>,
}

struct Link {
    /// It fetches the OpenID configuration too.
    keys: Arc<KeySet>,
    http: Arc<HttpClient>,
    /// Apart from `refreshes`, so that a flood of made-up codes ends no session.
    logins: Arc<Lookup<Tokens>>,
    refreshes: Arc<Lookup<Tokens>>,
}

/// What is used of the OpenID configuration (OpenID Connect Discovery §3).
pub struct Metadata {
    pub authorization: Url,
    pub end_session: Option<Url>,
    /// Whether each authorization response names its issuer (RFC 9207 §3).
    pub sends_issuer: bool,
    token: Url,
    revocation: Option<Url>,
    client_auth: ClientAuth,
}

/// A token endpoint's answer (RFC 6749 §5.1). Its access token is of no use here.
pub struct Tokens {
    pub id_token: Option<String>,
    pub refresh_token: Option<String>,
    pub expires_in: Option<f64>,
    /// In Unix seconds.
    pub received: f64,
}

/// Why an endpoint neither granted nor refused.
#[derive(Debug, thiserror::Error)]
enum TokenError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("the provider does not accept `client_id` and `client_secret` for this grant")]
    WrongClient,
    #[error("the provider's answer has no tokens")]
    NoTokens,
}

impl Provider {
    /// The ID token's verifier has been compiled, and so has started the key set.
    pub fn compile(
        setup: &mut Setup,
        config: &OidcConfig,
        issuer: String,
        client_id: String,
    ) -> Result<Self, ConfigError> {
        let (loader, at) = (&mut *setup.loader, setup.at);
        let client_secret = match &config.client_secret {
            Some(secret) => loader.secret(&at.key("client_secret"), secret)?,
            None => None,
        };

        let mut link = None;
        if let Some(keys) = setup.facts.key_set.clone() {
            let timeout = config.timeout().0;
            let http =
                HttpClient::new(loader, at, config.ca.as_deref(), timeout, HeaderMap::new())?;
            let [logins, refreshes] =
                [("login", Duration::ZERO), ("refresh", GRACE)].map(|(service, keep)| {
                    let settings = LookupSettings {
                        service,
                        timeout,
                        keep_hits: keep,
                        keep_misses: keep,
                        at_once: REQUESTS_AT_ONCE,
                    };
                    Lookup::keep(loader, &setup.name, settings, (&issuer, &client_id))
                });
            setup
                .facts
                .lookups
                .extend([logins.health(), refreshes.health()]);
            link = Some(Link {
                keys,
                http: http.into(),
                logins,
                refreshes,
            });
        }

        Ok(Self {
            issuer,
            client_id,
            client_secret,
            client_auth: config.client_auth,
            link,
        })
    }

    /// It needs the keys too, lest a code or a refresh token be spent on an answer that cannot be
    /// verified.
    pub fn metadata(&self, request: &RequestContext<'_>) -> Result<Metadata, Refusal> {
        let Some(link) = &self.link else {
            request.trace("auth", StepResult::LeftOut, || {
                let text = "the issuer stands for the provider's endpoints, which need the network";
                (text.into(), None)
            });
            let issuer = &self.issuer;
            let stand_in = serde_json::json!({
                "authorization_endpoint": issuer,
                "token_endpoint": issuer,
                "end_session_endpoint": issuer,
            });
            return Metadata::read(&stand_in, issuer);
        };

        match (
            link.keys.current(request.now.monotonic),
            link.keys.configuration(),
        ) {
            (Some(_), Some(configuration)) => Metadata::read(&configuration, &self.issuer),
            _ => Err(Reason::KeysUnavailable
                .because("the provider's configuration and keys cannot be fetched")),
        }
    }

    /// `None` if the provider refuses the code (RFC 6749 §4.1.3, RFC 7636 §4.5).
    pub async fn redeem(
        &self,
        request: &RequestContext<'_>,
        code: &str,
        verifier: &str,
        redirect_url: &str,
    ) -> Result<Option<Tokens>, Refusal> {
        let (link, metadata) = (self.link()?, self.metadata(request)?);
        let form = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("code_verifier", verifier),
            ("redirect_uri", redirect_url),
        ];

        // A code is good once, so no two requests share an answer.
        let asking = self.post(link, &metadata, &metadata.token, &form);
        Ok(link.logins.ask_alone(asking).await?)
    }

    /// `None` if the provider refuses the token (RFC 6749 §6). A provider may never rotate it, so
    /// the time at which it fell `due` tells one refresh from the next.
    pub async fn refresh(
        &self,
        request: &RequestContext<'_>,
        token: &str,
        due: f64,
    ) -> Result<Option<Arc<Tokens>>, Refusal> {
        let (link, metadata) = (self.link()?, self.metadata(request)?);
        let form = [("grant_type", "refresh_token"), ("refresh_token", token)];

        let question = format!("{due} {token}");
        let ask = || self.post(link, &metadata, &metadata.token, &form);
        Ok(link
            .refreshes
            .get(question.as_bytes(), request.now.monotonic, ask)
            .await?)
    }

    /// RFC 7009. A logout goes on whatever comes of it.
    pub async fn revoke(&self, request: &RequestContext<'_>, metadata: &Metadata, token: &str) {
        let (Some(link), Some(url)) = (&self.link, &metadata.revocation) else {
            return;
        };
        let form = [("token", token), ("token_type_hint", "refresh_token")];

        let ask = || {
            let posting = self.post(link, metadata, url, &form);
            async {
                match posting.await {
                    Ok(_) | Err(TokenError::NoTokens) => Ok(None),
                    Err(error) => Err(error),
                }
            }
        };
        let question = format!("revoke {token}");
        let _ = link
            .refreshes
            .get(question.as_bytes(), request.now.monotonic, ask)
            .await;
    }

    fn link(&self) -> Result<&Link, Refusal> {
        let link = self.link.as_ref();
        link.ok_or_else(|| Reason::ProviderUnavailable.because("the provider needs the network"))
    }

    fn post(
        &self,
        link: &Link,
        metadata: &Metadata,
        url: &Url,
        fields: &[(&str, &str)],
    ) -> impl Future<Output = Result<Option<Tokens>, TokenError>> + use<> {
        let mut form = Form::new(HeaderMap::new());
        for (name, value) in fields {
            form.add(name, value);
        }
        let method = self.client_auth.unwrap_or(metadata.client_auth);
        match &self.client_secret {
            Some(secret) => form.sign_in(&self.client_id, secret, method),
            None => form.add("client_id", &self.client_id),
        }

        let (http, url) = (link.http.clone(), url.clone());
        async move {
            let (status, body) = http.post_once(url, form.headers, form.body).await?;
            Tokens::read(status, &body)
        }
    }
}

impl Metadata {
    fn read(configuration: &Value, issuer: &str) -> Result<Self, Refusal> {
        let allows_http = issuer.starts_with("http:");
        let optional = |name: &str| {
            let url = Url::parse(configuration[name].as_str()?).ok()?;
            (url.scheme() == "https" || (allows_http && url.scheme() == "http")).then_some(url)
        };
        let required = |name: &str| {
            optional(name).ok_or_else(|| {
                let detail =
                    format!("the OpenID configuration has no {name} as secure as the issuer");
                Reason::ProviderUnavailable.because(detail)
            })
        };

        let offered = members(&configuration["token_endpoint_auth_methods_supported"]);
        let offers = |method: &str| offered.iter().any(|name| name == method);
        let only_posts = offers("client_secret_post") && !offers("client_secret_basic");

        Ok(Self {
            authorization: required("authorization_endpoint")?,
            token: required("token_endpoint")?,
            end_session: optional("end_session_endpoint"),
            revocation: optional("revocation_endpoint"),
            sends_issuer: configuration["authorization_response_iss_parameter_supported"] == true,
            client_auth: if only_posts {
                ClientAuth::Post
            } else {
                ClientAuth::Basic
            },
        })
    }
}

impl Tokens {
    /// `None` only where the provider itself refuses the grant (RFC 6749 §5.2). Its outage, a proxy's
    /// page or a wrong client secret must not sign anyone out.
    fn read(status: StatusCode, body: &[u8]) -> Result<Option<Self>, TokenError> {
        let answer: Value = serde_json::from_slice(body).unwrap_or_default();
        let text = |name: &str| answer[name].as_str().filter(|text| !text.is_empty());

        match (status.as_u16(), text("error")) {
            (_, Some("invalid_client" | "unauthorized_client")) => Err(TokenError::WrongClient),
            // Auth0's answer to a wrong secret.
            (401, Some("access_denied")) if text("error_description") == Some("Unauthorized") => {
                Err(TokenError::WrongClient)
            }
            (_, Some("server_error" | "temporarily_unavailable")) => {
                Err(FetchError::Status(status).into())
            }
            (200 | 400 | 401 | 403, Some(_)) => Ok(None),
            (200, None) if text("access_token").or(text("id_token")).is_none() => {
                Err(TokenError::NoTokens)
            }
            (200, None) => {
                // Some providers quote the number.
                let seconds = answer["expires_in"]
                    .as_f64()
                    .or_else(|| text("expires_in")?.parse().ok());
                Ok(Some(Self {
                    id_token: text("id_token").map(String::from),
                    refresh_token: text("refresh_token").map(String::from),
                    expires_in: seconds.filter(|seconds| seconds.is_finite() && *seconds >= 1.0),
                    received: Now::read().seconds(),
                }))
            }
            _ => Err(FetchError::Status(status).into()),
        }
    }
}

impl HeapSize for Tokens {
    fn heap_size(&self) -> usize {
        self.id_token.heap_size() + self.refresh_token.heap_size()
    }
}

/// Reads any bytes as each kind of answer that a provider gives.
#[cfg(any(test, feature = "fuzz"))]
pub fn fuzz_answer(bytes: &[u8]) {
    assert!(!matches!(
        Tokens::read(StatusCode::BAD_REQUEST, bytes),
        Ok(Some(_))
    ));
    if let Ok(Some(tokens)) = Tokens::read(StatusCode::OK, bytes) {
        assert!(tokens.expires_in.is_none_or(f64::is_normal));
    }

    let configuration = serde_json::from_slice(bytes).unwrap_or_default();
    if let Ok(metadata) = Metadata::read(&configuration, "https://id.test") {
        assert_eq!(
            [metadata.authorization.scheme(), metadata.token.scheme()],
            ["https"; 2]
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_providers_own_refusal_ends_a_grant() {
        for (status, body, expected) in [
            (200, r#"{"access_token":"a","expires_in":"60"}"#, "granted"),
            (400, r#"{"error":"invalid_grant"}"#, "refused"),
            (403, r#"{"error":"access_denied"}"#, "refused"),
            (400, r#"{"error":"temporarily_unavailable"}"#, "failed"),
            (401, r#"{"error":"invalid_client"}"#, "failed"),
            (429, r#"{"error":"slow_down"}"#, "failed"),
            (403, "<h1>Blocked</h1>", "failed"),
            (200, "{}", "failed"),
            (500, r#"{"access_token":"a"}"#, "failed"),
        ] {
            let found = match Tokens::read(StatusCode::from_u16(status).unwrap(), body.as_bytes()) {
                Ok(Some(_)) => "granted",
                Ok(None) => "refused",
                Err(_) => "failed",
            };
            assert_eq!(found, expected, "{status} {body}");
        }
    }
}
