//! `validate.openapi`: holds each request to its operation in an OpenAPI document.
//!
//! A document's schemas share one graph, so a component is compiled once however many operations
//! use it. The graph's evaluator gives the verdict, and `jsonschema` judges each assertion.

mod body;
mod changes;
mod form;
mod head;
mod lookup;
mod media;
mod pairs;
mod paths;
mod rules;
mod styles;

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderName;
use parking_lot::Mutex;

use self::paths::Paths;
use self::rules::Rules;
use super::Validator;
use super::fields::FailingFields;
use crate::base::heap::room_for_json;
use crate::base::sha256;
use crate::config::{ConfigError, KeyPath, Loader, ReloadCache};
use crate::envelope::Refusal;
use crate::openapi::{Document, Location, Operation, SecurityScheme};
use crate::policy::exchange::Exchange;
use crate::request::{BodySource, StepResult};

/// A document, compiled. The routes that name it share it, across reloads too.
pub struct Api {
    pub operations: Vec<Operation>,
    /// Of each operation, in the same order.
    rules: Vec<Arc<Rules>>,
    paths: Paths,
    /// The headers that some operation checks.
    pub(super) headers: Vec<HeaderName>,
    /// The query parameters that hold an API key, which are never unknown.
    key_parameters: BTreeSet<String>,
    /// What it was read from. A file that could not be read has no digest.
    files: Vec<(PathBuf, Option<[u8; 32]>)>,
}

/// What was last compiled from a path.
#[derive(Default)]
struct Latest {
    api: Option<Arc<Api>>,
    /// Why the last try failed, so that no further route of that load tries again.
    failure: Option<String>,
}

impl Api {
    /// The documents that a load compiled, and none of its state.
    pub fn kept_in(cache: &ReloadCache) -> ReloadCache {
        cache.only::<Mutex<Latest>>()
    }

    pub(super) fn load(
        loader: &mut Loader,
        at: &KeyPath,
        path: &Path,
    ) -> Result<Arc<Self>, ConfigError> {
        let path = loader.path(path);
        let is_loaded = loader.has_kept::<Mutex<Latest>>(&path);
        let latest = loader.keep(&path, Mutex::<Latest>::default);
        let mut latest = latest.lock();

        if !is_loaded {
            let previous = latest.api.clone();
            let outcome = match previous {
                Some(api) if api.is_current(loader, at) => Ok(api),
                _ => Self::compile(loader, at, &path, previous.as_deref()).map(Arc::new),
            };
            latest.failure = outcome.as_ref().err().map(|error| error.message.clone());
            latest.api = Some(outcome?);
        }

        match (&latest.failure, &latest.api) {
            (None, Some(api)) => Ok(api.clone()),
            (failure, _) => Err(loader.error(at, failure.as_deref().unwrap_or_default())),
        }
    }

    /// Asking reads each file through the loader, which keeps it watched.
    fn is_current(&self, loader: &mut Loader, at: &KeyPath) -> bool {
        let mut files = self.files.iter();
        files.all(|(path, digest)| digest_of(&loader.text(at, path)) == *digest)
    }

    fn compile(
        loader: &mut Loader,
        at: &KeyPath,
        path: &Path,
        previous: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let mut files = Vec::new();
        let mut read = |path: &Path| {
            let text = loader.text(at, path).and_then(|text| {
                // As it was written, and as it is translated.
                loader.ensure_room(at, 2 * room_for_json(text.as_bytes()))?;
                Ok(text)
            });
            files.push((path.to_owned(), digest_of(&text)));
            text.map_err(|error| error.message)
        };
        let document = Document::read(path, &mut read).map_err(|error| loader.error(at, error))?;
        let known = previous.map_or(&[][..], |api| &api.rules);
        let rules = Rules::compile_all(loader, at, &document, known)?;

        let parameters = document
            .operations
            .iter()
            .flat_map(|operation| &operation.parameters);
        let headers = parameters.filter(|parameter| parameter.location == Location::Header);
        let headers: HashSet<_> = headers
            .filter_map(|header| header.name.parse().ok())
            .collect();

        let mut key_parameters = BTreeSet::new();
        for scheme in document.security_schemes.into_values() {
            if let SecurityScheme::ApiKey {
                location: Location::Query,
                name,
            } = scheme
            {
                key_parameters.insert(name);
            }
        }

        Ok(Self {
            paths: Paths::new(&document.operations),
            operations: document.operations,
            rules,
            headers: headers.into_iter().collect(),
            key_parameters,
            files,
        })
    }

    /// Whether some operation speaks of a field of this name.
    pub(super) fn mentions(&self, name: &str) -> bool {
        // Neighbours nearly always share their graph.
        let mut runs = self
            .rules
            .chunk_by(|one, next| Arc::ptr_eq(&one.schemas, &next.schemas));
        runs.any(|run| run[0].schemas.names.contains(name))
    }
}

fn digest_of(text: &Result<String, ConfigError>) -> Option<[u8; 32]> {
    text.as_ref().ok().map(|text| sha256(text.as_bytes()))
}

impl Validator {
    /// Returns `fields` with those added that fail the request's operation.
    pub(super) async fn check_operation(
        &self,
        api: &Api,
        exchange: &Exchange<'_>,
        source: &mut dyn BodySource,
        mut fields: FailingFields,
    ) -> Result<FailingFields, Refusal> {
        for found in api.operations_for(exchange)? {
            let operation = &api.operations[found.index];
            exchange.trace("validate", StepResult::Note, || match &operation.id {
                Some(id) => format!("the operation is {operation} ({})", id.escape_debug()),
                None => format!("the operation is {operation}"),
            });

            let rules = &api.rules[found.index];
            let head = head::Check::new(self, api, rules, exchange, found.values);
            fields = head.run(exchange, source, fields).await?;
            fields = self.check_payload(rules, exchange, source, fields).await?;
        }
        Ok(fields)
    }
}

#[test]
fn what_is_unchanged_survives_a_reload() {
    use crate::config::{Files, LoadMode, ReloadCache};
    use crate::policy::Gateway;

    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("gateway.toml");
    let routes = r#"
        listener.address = "127.0.0.1:0"
        defaults = { auth = "none", respond.status = 200, validate.openapi = "api.yaml" }
        route = [{ match = "/a", max_body = "1KiB" }, { match = "/b", max_body = "2KiB" }]
    "#;
    std::fs::write(&config, routes).unwrap();

    let load = |most: u32, previous: &ReloadCache| {
        let document = format!(
            "openapi: 3.1.0\nx-n: {{ maximum: {most} }}\npaths:\n  /a: {{ get: {{}} }}\n  \
             /b: {{ get: {{ parameters: [{{ name: n, in: query, schema: {{ $ref: '#/x-n' }} }}] }} }}"
        );
        std::fs::write(folder.path().join("api.yaml"), document).unwrap();
        Gateway::reload(&config, LoadMode::Offline, &mut Files::default(), previous).unwrap()
    };
    let first = load(1, &ReloadCache::default());
    let same = load(1, &Api::kept_in(&first.resources.cache));
    let changed = load(2, &same.resources.cache);

    let [first, shared, same, changed] =
        [(&first, 0), (&first, 1), (&same, 0), (&changed, 0)].map(|(gateway, route)| {
            gateway
                .routes()
                .iter()
                .nth(route)
                .unwrap()
                .policy
                .api()
                .unwrap()
        });
    assert!(Arc::ptr_eq(&first, &shared) && Arc::ptr_eq(&first, &same));
    assert!(Arc::ptr_eq(&first.rules[0], &changed.rules[0]));
    assert!(!Arc::ptr_eq(&first.rules[1], &changed.rules[1]));
}
