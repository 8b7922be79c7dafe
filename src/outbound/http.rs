//! Small, bounded fetches over HTTP.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use http::{HeaderMap, StatusCode};

use crate::config::{ConfigError, KeyPath, Loader, Size};
use crate::tls;

const MAX_DOCUMENT: Size = Size(1 << 20);

pub struct HttpClient(reqwest::Client);

impl HttpClient {
    pub fn new(
        loader: &mut Loader,
        at: &KeyPath,
        ca: Option<&Path>,
        timeout: Duration,
        headers: HeaderMap,
    ) -> Result<Self, ConfigError> {
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls::client_config(loader, at, ca, None)?)
            .user_agent(concat!("portcullis/", env!("CARGO_PKG_VERSION")))
            .default_headers(headers)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy()
            .timeout(timeout)
            .build();
        client
            .map(Self)
            .map_err(|error| loader.error(at, causes(&error)))
    }

    /// Errors leave the URL out, since it may hold a secret.
    pub async fn get(&self, url: &str) -> Result<(StatusCode, Vec<u8>), String> {
        let describe = |error: reqwest::Error| causes(&error.without_url());
        let mut response = self
            .0
            .get(url)
            .header("accept", "application/json")
            .send()
            .await
            .map_err(describe)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(describe)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_DOCUMENT.0 {
                return Err(format!("the answer is larger than {MAX_DOCUMENT}"));
            }
        }
        Ok((response.status(), body))
    }
}

/// An error and what led to it, on one line.
pub fn causes(error: &(dyn Error + 'static)) -> String {
    crate::config::join(
        std::iter::successors(Some(error), |error| (*error).source()),
        ": ",
    )
}

pub fn is_loopback(host: &str) -> bool {
    host == "localhost"
        || host
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}
