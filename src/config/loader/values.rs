//! Checks of the kinds of value that many sections have.

use std::time::Duration;

use http::HeaderValue;
use url::Url;

use super::Loader;
use crate::config::{ConfigDuration, ConfigError, KeyPath, Secret};

impl Loader<'_> {
    pub fn positive(
        &self,
        at: &KeyPath,
        duration: ConfigDuration,
    ) -> Result<Duration, ConfigError> {
        self.ensure(
            !duration.0.is_zero(),
            at,
            "this duration must be above zero",
        )?;
        Ok(duration.0)
    }

    /// A header's value, which may be a secret.
    pub fn header_value(
        &mut self,
        at: &KeyPath,
        value: &Secret,
    ) -> Result<HeaderValue, ConfigError> {
        let value = self.secret(at, value)?.unwrap_or_default();
        value.parse().map_err(|_| {
            self.error(
                at,
                "a header's value cannot hold line breaks or control characters",
            )
        })
    }

    /// An `http` or `https` URL. Errors never quote it, since it may hold a password.
    pub fn http_url(&self, at: &KeyPath, text: &str) -> Result<Url, ConfigError> {
        match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
            Err(error) if text.contains("://") => {
                Err(self.error(at, format!("this is not a URL: {error}")))
            }
            _ => Err(self.error(at, "this URL must start with http:// or https://")),
        }
    }

    /// An origin as browsers send it (RFC 6454 §6.2): lower case, with no default port and no
    /// trailing slash.
    pub fn origin(&mut self, at: &KeyPath, setting: &Secret) -> Result<String, ConfigError> {
        let text = self.setting(at, setting)?;
        let url = Url::parse(&text).ok().filter(|url| url.has_host());
        let url = url.ok_or_else(|| {
            self.error(
                at,
                "an origin is a scheme and a host, such as \"https://app.example.com\"",
            )
        })?;

        let bare = matches!(url.path(), "" | "/")
            && url.query().is_none()
            && url.fragment().is_none()
            && url.username().is_empty();
        let origin = url[..url::Position::AfterPort].to_ascii_lowercase();
        self.ensure(
            bare,
            at,
            "an origin has a scheme, a host and perhaps a port, and nothing after them",
        )?;
        Ok(origin)
    }
}
