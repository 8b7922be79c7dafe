//! `[tracing]` and the `OTEL_*` variables, and the export of spans by OTLP over HTTP.
//!
//! - A key of the file outweighs its variable, but a variable can switch tracing off.
//! - A variable never stops a load. One that is not heeded is reported.

mod environment;
mod exporter;
mod rejection;
mod settings;

use std::sync::Arc;

use self::environment::{Environment, Unheeded};
use self::exporter::Exporter;
pub use self::exporter::flush;
#[cfg(any(test, feature = "fuzz"))]
pub use self::rejection::Rejection;
use self::settings::Settings;
use crate::base::clock::Now;
use crate::base::headers::HeaderList;
use crate::config::tracing::Tracing as TracingConfig;
use crate::config::{ConfigError, Loader};
use crate::trace::{Sampler, Trace};

/// What a load makes of the section and the variables.
#[derive(Default)]
pub struct Tracing {
    /// `None` if tracing is off.
    pub tracer: Option<Tracer>,
    pub unheeded: Vec<Unheeded>,
}

/// Starts each request's trace.
pub struct Tracer {
    pub sampler: Sampler,
    pub exporter: Arc<Exporter>,
}

impl Tracing {
    pub fn compile(
        loader: &mut Loader,
        config: Option<&TracingConfig>,
    ) -> Result<Self, ConfigError> {
        let mut environment = Environment::read();
        let Some(settings) = Settings::compile(loader, config, &mut environment)? else {
            return Ok(Self {
                tracer: None,
                unheeded: environment.unheeded,
            });
        };

        let tracer = Tracer {
            sampler: settings.sampler,
            exporter: Exporter::keep(loader, settings.export)?,
        };
        Ok(Self {
            tracer: Some(tracer),
            unheeded: environment.finish(),
        })
    }
}

impl Tracer {
    pub fn begin(&self, headers: &HeaderList, now: Now) -> Arc<Trace> {
        Trace::begin(headers, now, self.sampler, &self.exporter.queue).into()
    }

    /// Where spans go, and which. The URL's path and password are left out, as they may be secret.
    pub fn describe(&self) -> String {
        format!("to {}, {}", self.exporter.origin(), self.sampler)
    }
}
