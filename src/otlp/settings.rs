//! Each setting of tracing: from the file, or else from its variable, or else the default.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue};
use url::Url;

use super::environment::{Environment, pairs};
use crate::config::tracing::Tracing;
use crate::config::{ConfigError, KeyPath, Loader, pem};
use crate::request::is_per_hop;
use crate::trace::{QueueLimits, Sampler};

const DEFAULT_ENDPOINT: &str = "http://localhost:4318";
const TRACES_PATH: &str = "/v1/traces";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_DELAY: Duration = Duration::from_secs(1);
/// With none at all, an idle exporter would spin.
const SHORTEST_DELAY: Duration = Duration::from_millis(1);
const DEFAULT_RETRY_FOR: Duration = Duration::from_secs(30);
const DEFAULT_BATCH: usize = 512;

const SERVICE_NAME: &str = "service.name";

pub struct Settings {
    pub sampler: Sampler,
    pub export: ExportSettings,
}

/// All that an exporter is made from.
#[derive(Debug)]
pub struct ExportSettings {
    pub url: Url,
    pub headers: HeaderMap,
    /// Whether the user gave headers, or a URL that says more than where the collector is.
    pub may_send_secret: bool,
    pub ca: Option<PathBuf>,
    pub gzip: bool,
    /// For one request.
    pub timeout: Duration,
    /// For one batch, with all its tries.
    pub retry_for: Duration,
    /// How long a batch that is not full waits.
    pub delay: Duration,
    pub limits: QueueLimits,
    pub resource: BTreeMap<String, String>,
}

impl Settings {
    /// `None` if tracing is off. The section's mistakes are errors even then.
    pub fn compile(
        loader: &mut Loader,
        section: Option<&Tracing>,
        environment: &mut Environment,
    ) -> Result<Option<Self>, ConfigError> {
        let endpoint = environment.exporter_option("ENDPOINT");
        if section.is_none() && !environment.has(&endpoint) {
            return Ok(None);
        }

        let mut reader = Reader {
            config: &section.cloned().unwrap_or_default(),
            at: KeyPath::top("tracing"),
            loader,
            environment,
        };
        let settings = reader.settings(&endpoint)?;
        if is_switched_off(environment) {
            environment.unheeded.clear();
            return Ok(None);
        }
        Ok(settings)
    }
}

fn is_switched_off(environment: &mut Environment) -> bool {
    let is_disabled = environment.choice("OTEL_SDK_DISABLED", &[("true", true), ("false", false)]);

    let exporter = environment.choice("OTEL_TRACES_EXPORTER", &[("otlp", true), ("none", false)]);
    is_disabled == Some(true) || exporter == Some(false)
}

struct Reader<'r, 'l> {
    config: &'r Tracing,
    at: KeyPath,
    loader: &'r mut Loader<'l>,
    environment: &'r mut Environment,
}

impl Reader<'_, '_> {
    /// `None` if the variable `endpoint` was to name the collector, and does not.
    fn settings(&mut self, endpoint: &str) -> Result<Option<Settings>, ConfigError> {
        let (sampler, url) = (self.sampler()?, self.url(endpoint)?);
        let (headers, timeout) = (self.headers()?, self.timeout()?);
        let (ca, resource) = (self.ca(), self.resource()?);
        let Some(url) = url else {
            return Ok(None);
        };

        let environment = &mut *self.environment;
        let protocol = environment.exporter_option("PROTOCOL");
        environment.choice(&protocol, &[("http/protobuf", ())]);
        let expected = "tracecontext, or that and baggage";
        environment.take("OTEL_PROPAGATORS", expected, |list| {
            let list = list.to_ascii_lowercase();
            let mut names = BTreeSet::from_iter(list.split(',').map(str::trim));
            names.remove("baggage");
            names.into_iter().eq(["tracecontext"]).then_some(())
        });

        let gzip = environment.take_exporter_option("COMPRESSION", |environment, name| {
            environment.choice(name, &[("gzip", true), ("none", false)])
        });
        let retry_for = environment.timeout("OTEL_BSP_EXPORT_TIMEOUT");
        let delay = environment.millis("OTEL_BSP_SCHEDULE_DELAY");
        let queued = environment.count("OTEL_BSP_MAX_QUEUE_SIZE");
        let queued = queued.unwrap_or(usize::MAX);
        let batch = environment.count("OTEL_BSP_MAX_EXPORT_BATCH_SIZE");
        let batch = batch.unwrap_or(DEFAULT_BATCH).min(queued);

        let plain_url = url.origin().ascii_serialization() + TRACES_PATH;
        let export = ExportSettings {
            may_send_secret: !headers.is_empty() || url.as_str() != plain_url,
            url,
            headers,
            ca,
            gzip: gzip == Some(true),
            timeout,
            retry_for: retry_for.unwrap_or(DEFAULT_RETRY_FOR.max(timeout)),
            delay: delay.unwrap_or(DEFAULT_DELAY).max(SHORTEST_DELAY),
            limits: QueueLimits { queued, batch },
            resource,
        };
        Ok(Some(Settings { sampler, export }))
    }

    fn url(&mut self, variable: &str) -> Result<Option<Url>, ConfigError> {
        let at = self.at.key("endpoint");
        if let Some(endpoint) = &self.config.endpoint {
            self.environment.overrule(variable, "endpoint");
            let text = self.loader.setting(&at, endpoint)?;
            return Ok(Some(with_traces_path(self.loader.http_url(&at, &text)?)));
        }
        if !self.environment.has(variable) {
            let url = self.loader.http_url(&at, DEFAULT_ENDPOINT)?;
            return Ok(Some(with_traces_path(url)));
        }

        let expected = "an http:// or https:// URL; tracing is off";
        let parse = |text: &str| self.loader.http_url(&at, text).ok();
        let url = self.environment.take(variable, expected, parse);
        // The variable for traces is the whole URL (OTLP Exporter, "Endpoint URLs for OTLP/HTTP").
        if variable.contains("TRACES") {
            return Ok(url);
        }
        Ok(url.map(with_traces_path))
    }

    fn sampler(&mut self) -> Result<Sampler, ConfigError> {
        const KIND: &str = "OTEL_TRACES_SAMPLER";
        const ARGUMENT: &str = "OTEL_TRACES_SAMPLER_ARG";
        let is_ratio = |ratio: &f64| (0.0..=1.0).contains(ratio);

        if let Some(ratio) = self.config.sample {
            let message = "`sample` is a share from 0 to 1; for 1%, write 0.01";
            self.loader
                .ensure(is_ratio(&ratio), &self.at.key("sample"), message)?;
            self.environment.overrule(KIND, "sample");
            self.environment.overrule(ARGUMENT, "sample");
            return Ok(Sampler {
                ratio,
                follows_caller: true,
            });
        }

        let kinds = [
            ("always_on", (false, Some(1.0))),
            ("always_off", (false, Some(0.0))),
            ("traceidratio", (false, None)),
            ("parentbased_always_on", (true, Some(1.0))),
            ("parentbased_always_off", (true, Some(0.0))),
            ("parentbased_traceidratio", (true, None)),
        ];
        let kind = self.environment.choice(KIND, &kinds);
        let (follows_caller, fixed) = kind.unwrap_or((true, Some(1.0)));

        let parse = |text: &str| text.parse().ok().filter(is_ratio);
        let given = self.environment.take(ARGUMENT, "from 0 to 1", parse);
        if fixed.is_some() && given.is_some() {
            let why = format!("{KIND} names no sampler that takes a ratio");
            self.environment.report(ARGUMENT, why);
        }
        Ok(Sampler {
            ratio: fixed.or(given).unwrap_or(1.0),
            follows_caller,
        })
    }

    /// Those of the variable, and over them those of the file.
    fn headers(&mut self) -> Result<HeaderMap, ConfigError> {
        let variable = self.environment.exporter_option("HEADERS");
        let expected = "headers such as name=value,other=value";
        let given = self.environment.take(&variable, expected, header_list);

        let (mut headers, at) = (given.unwrap_or_default(), self.at.key("headers"));
        for (name, value) in &self.config.headers {
            let message = format!("the gateway sets `{}` itself", name.0);
            self.loader.ensure(is_free(&name.0), &at, message)?;
            headers.insert(&name.0, self.loader.header_value(&at, value)?);
        }
        Ok(headers)
    }

    fn timeout(&mut self) -> Result<Duration, ConfigError> {
        let Some(timeout) = self.config.timeout else {
            let given = self
                .environment
                .take_exporter_option("TIMEOUT", Environment::timeout);
            return Ok(given.unwrap_or(DEFAULT_TIMEOUT));
        };
        let variable = self.environment.exporter_option("TIMEOUT");
        self.environment.overrule(&variable, "timeout");
        self.loader.positive(&self.at.key("timeout"), timeout)
    }

    fn ca(&mut self) -> Option<PathBuf> {
        let variable = self.environment.exporter_option("CERTIFICATE");
        if self.config.ca.is_some() {
            self.environment.overrule(&variable, "ca");
            return self.config.ca.clone();
        }

        let expected = "a readable file of PEM certificates";
        self.environment.take(&variable, expected, |text| {
            let path = std::path::absolute(text).ok()?;
            let read = self.loader.material(&self.at, &path, pem::certificates);
            read.is_ok().then_some(path)
        })
    }

    fn resource(&mut self) -> Result<BTreeMap<String, String>, ConfigError> {
        let mut resource = BTreeMap::from([
            (SERVICE_NAME.into(), "portcullis".into()),
            ("service.version".into(), env!("CARGO_PKG_VERSION").into()),
        ]);
        let expected = "attributes such as key=value,other=value";
        let given = self
            .environment
            .take("OTEL_RESOURCE_ATTRIBUTES", expected, pairs);
        resource.extend(given.unwrap_or_default());

        const VARIABLE: &str = "OTEL_SERVICE_NAME";
        if let Some(name) = &self.config.service_name {
            let at = self.at.key("service_name");
            self.loader
                .ensure(!name.is_empty(), &at, "this value is empty")?;
            self.environment.overrule(VARIABLE, "service_name");
        }
        let given = self
            .environment
            .take(VARIABLE, "", |name| Some(name.into()));
        if let Some(name) = self.config.service_name.clone().or(given) {
            resource.insert(SERVICE_NAME.into(), name);
        }
        Ok(resource)
    }
}

/// People often write the whole URL where its base is asked for.
fn with_traces_path(mut url: Url) -> Url {
    let base = url.path().trim_end_matches('/');
    let path = [base.strip_suffix(TRACES_PATH).unwrap_or(base), TRACES_PATH].concat();
    url.set_path(&path);
    url
}

fn header_list(text: &str) -> Option<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in pairs(text)? {
        let name = name.parse().ok().filter(is_free)?;
        let value = HeaderValue::try_from(value).ok()?;
        headers.try_insert(name, value).ok()?;
    }
    Some(headers)
}

fn is_free(name: &HeaderName) -> bool {
    !is_per_hop(name.as_str()) && name != CONTENT_TYPE && name != CONTENT_ENCODING
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_path_for_traces_is_added_once() {
        for (base, whole) in [
            ("http://a:4318", "http://a:4318/v1/traces"),
            ("https://a/otlp/?k=v", "https://a/otlp/v1/traces?k=v"),
            ("http://a/v1/traces", "http://a/v1/traces"),
            ("http://a/b/v1/traces/", "http://a/b/v1/traces"),
        ] {
            assert_eq!(with_traces_path(base.parse().unwrap()).as_str(), whole);
        }
    }
}
