//! Carries instant-acme's requests over the gateway's own HTTP client.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{RETRY_AFTER, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, StatusCode, Uri};
use http_body_util::BodyExt;
use instant_acme::{BodyWrapper, BytesResponse, Problem};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::error::{AcmeError, describe};
use crate::outbound::{FetchError, HttpClient, is_loopback, parse_retry_after};

/// The most that a `Retry-After` is believed. Let's Encrypt's longest limit lasts a week.
pub const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(7 * 86_400);

/// How often a call is made that ends in `badNonce`.
const NONCE_TRIES: usize = 20;

static REPLAY_NONCE: HeaderName = HeaderName::from_static("replay-nonce");

/// One conversation with a CA.
#[derive(Clone)]
pub struct Transport {
    http: Arc<HttpClient>,
    latest: Arc<Mutex<Option<Answered>>>,
    /// The one that came with a `badNonce`, until the retry takes it.
    offered_nonce: Arc<Mutex<Option<HeaderValue>>>,
}

/// How the latest request was answered.
#[derive(Clone, Copy)]
struct Answered {
    status: StatusCode,
    retry_after: Option<Duration>,
}

/// What the gateway itself reads of a CA's directory (RFC 8555 §7.1.1).
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Directory {
    new_nonce: String,
    pub renewal_info: Option<String>,
}

impl Directory {
    pub fn parse(body: &[u8]) -> Result<Self, AcmeError> {
        match serde_json::from_slice::<Self>(body) {
            // instant-acme panics on any other.
            Ok(directory) if directory.new_nonce.parse::<Uri>().is_ok() => Ok(directory),
            _ => Err(AcmeError::BadAnswer("it is not an ACME directory".into())),
        }
    }
}

impl Transport {
    pub fn new(http: Arc<HttpClient>) -> Self {
        Self {
            http,
            latest: Arc::default(),
            offered_nonce: Arc::default(),
        }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        self.latest.lock().and_then(|latest| latest.retry_after)
    }

    pub fn met_server_error(&self) -> bool {
        let latest = *self.latest.lock();
        latest.is_some_and(|latest| latest.status.is_server_error())
    }

    pub async fn get(&self, url: &str) -> Result<Bytes, AcmeError> {
        let answer = self.send(Method::GET, url, HeaderMap::new(), None).await?;
        Ok(answer.into_body())
    }

    /// Any answer but a success is an error.
    async fn send(
        &self,
        method: Method,
        url: &str,
        headers: HeaderMap,
        body: Option<Bytes>,
    ) -> Result<Response<Bytes>, AcmeError> {
        let url = Url::parse(url).ok().filter(is_protected);
        let url = url.ok_or(AcmeError::BadAnswer("a URL in it is not HTTPS".into()))?;

        *self.latest.lock() = None;
        // A POST that arrives twice is refused the second time, by its nonce.
        let answer = self.http.exchange(method, &url, headers, body).await?;
        let (mut head, body) = answer.into_parts();
        let body = Bytes::from(body.ok_or(FetchError::TOO_LARGE)?);

        // Taken out, since instant-acme panics on a large one.
        let asked = head.headers.remove(RETRY_AFTER);
        let asked = asked.and_then(|value| parse_retry_after(&value, SystemTime::now()));
        *self.latest.lock() = Some(Answered {
            status: head.status,
            retry_after: asked.map(|wait| wait.min(LONGEST_RETRY_AFTER)),
        });

        if head.status.is_success() {
            return Ok(Response::from_parts(head, body));
        }
        let error = failure(head.status, &body);
        if error.is_problem("badNonce") {
            *self.offered_nonce.lock() = head.headers.remove(&REPLAY_NONCE);
        }
        Err(error)
    }

    /// A retry must use the nonce of the answer that turned it down (RFC 8555 §6.5).
    async fn new_nonce(&self, url: &str) -> Result<Response<Bytes>, AcmeError> {
        let mut nonce = self.offered_nonce.lock().take();
        if nonce.is_none() {
            let mut answer = self.send(Method::HEAD, url, HeaderMap::new(), None).await?;
            nonce = answer.headers_mut().remove(&REPLAY_NONCE);
        }

        // instant-acme takes only a 200, which §7.2 does not demand of the CA.
        let mut answer = Response::new(Bytes::new());
        if let Some(nonce) = nonce {
            answer.headers_mut().insert(&REPLAY_NONCE, nonce);
        }
        Ok(answer)
    }

    async fn relay(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Result<BytesResponse, AcmeError> {
        let (mut head, body) = request.into_parts();
        head.headers.remove(USER_AGENT);
        let Ok(body) = body.collect().await;
        let body = (head.method == Method::POST).then(|| body.to_bytes());

        // RFC 8555 §6.3: the directory is all that instant-acme fetches by GET.
        let is_directory = head.method == Method::GET;
        let url = head.uri.to_string();
        let answer = match head.method {
            Method::HEAD => self.new_nonce(&url).await?,
            method => self.send(method, &url, head.headers, body).await?,
        };
        if is_directory {
            Directory::parse(answer.body())?;
        }

        let (parts, body) = answer.into_parts();
        let body = Box::new(body);
        Ok(BytesResponse { parts, body })
    }
}

impl instant_acme::HttpClient for Transport {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let transport = self.clone();
        Box::pin(async move {
            let answer = transport.relay(request).await;
            answer.map_err(|error| instant_acme::Error::Other(error.into()))
        })
    }
}

/// What an answer that is no success means (RFC 8555 §6.7).
fn failure(status: StatusCode, body: &[u8]) -> AcmeError {
    let problem = serde_json::from_slice::<Problem>(body).ok();
    let Some(mut problem) = problem.filter(|problem| problem.r#type.is_some()) else {
        return AcmeError::Unavailable(format!("it answered {status}"));
    };

    // The page where a person can act on it, as on new terms of service (§7.3.3).
    let document: Value = serde_json::from_slice(body).unwrap_or_default();
    if let Some(page) = document["instance"].as_str() {
        let detail = problem.detail.unwrap_or_default();
        problem.detail = Some(format!("{detail} <{page}>"));
    }

    if status.is_server_error() {
        return AcmeError::Unavailable(describe(&problem));
    }
    AcmeError::Refused(problem.into())
}

/// Repeats `call` while the CA turns its nonce down (RFC 8555 §6.5).
pub async fn with_good_nonce<T, E: Into<AcmeError>>(
    mut call: impl AsyncFnMut() -> Result<T, E>,
) -> Result<T, AcmeError> {
    for _ in 1..NONCE_TRIES {
        match call().await.map_err(Into::<AcmeError>::into) {
            Err(error) if error.is_problem("badNonce") => {}
            outcome => return outcome,
        }
    }
    call().await.map_err(Into::into)
}

/// RFC 8555 §6.1 demands HTTPS. Loopback is as safe.
pub fn is_protected(url: &Url) -> bool {
    url.scheme() == "https" || url.host_str().is_some_and(is_loopback)
}
