//! `request_headers` and `response_headers`: what a route sets and removes.

use http::{HeaderName, HeaderValue};

use crate::config::route::HeaderEdits;
use crate::config::server::Headers;
use crate::config::{ConfigError, ConfigHeaderName, KeyPath, Loader};
use crate::request::{is_per_hop, reads_as};

/// The edits of one direction, with their values loaded.
#[derive(Default)]
pub struct Edits {
    pub set: Vec<(ConfigHeaderName, HeaderValue)>,
    remove: Vec<HeaderName>,
}

impl Edits {
    pub fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        config: Option<&HeaderEdits>,
        owned: &Headers,
    ) -> Result<Self, ConfigError> {
        let Some(config) = config else {
            return Ok(Self::default());
        };
        let mut edits = Self {
            set: Vec::new(),
            remove: config.remove.iter().map(|name| name.0.clone()).collect(),
        };
        for (name, value) in &config.set {
            ensure_free(loader, at, &name.0, owned)?;
            edits
                .set
                .push((name.clone(), loader.header_value(at, value)?));
        }
        Ok(edits)
    }

    /// Whether the header is set or removed, under any spelling.
    #[inline]
    pub fn touches(&self, name: &str) -> bool {
        self.remove
            .iter()
            .chain(self.set.iter().map(|(name, _)| &name.0))
            .any(|edited| reads_as(name, edited.as_str()))
    }
}

/// Refuses a header that the gateway sets itself.
pub fn ensure_free(
    loader: &Loader,
    at: &KeyPath,
    name: &HeaderName,
    owned: &Headers,
) -> Result<(), ConfigError> {
    let taken = is_per_hop(name.as_str()) || name == "host" || owned.all().contains(&name);
    loader.ensure(
        !taken,
        at,
        format!("the gateway sets `{name}` itself; see [headers], and an upstream's `host`"),
    )
}
