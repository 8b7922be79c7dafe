//! The paths that authenticators answer by themselves. They come before the routes.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use super::exchange::{Exchange, Halt};
use super::resource_metadata::MetadataDocument;
use super::throttle::Phase;
use crate::auth::{Authenticator, Endpoint};
use crate::config::{ConfigError, Loader};
use crate::envelope::Reason;
use crate::request::{BodySource, StepResult, host_of};

/// Every authenticator's endpoints, by path.
#[derive(Default)]
pub struct Endpoints(HashMap<String, Vec<OwnedEndpoint>>);

pub struct OwnedEndpoint {
    pub endpoint: Endpoint,
    pub owner: Arc<Authenticator>,
    /// The answer, where it is the metadata of the owner's `resource`.
    metadata: Option<Arc<MetadataDocument>>,
}

impl Endpoints {
    pub(super) fn compile(
        loader: &Loader,
        authenticators: &BTreeMap<String, Arc<Authenticator>>,
    ) -> Result<Self, ConfigError> {
        let mut all = Self::default();
        for owner in authenticators.values() {
            for endpoint in &owner.facts.endpoints {
                all.add(loader, endpoint.clone(), owner.clone(), None)?;
            }
        }
        Ok(all)
    }

    pub(super) fn add(
        &mut self,
        loader: &Loader,
        endpoint: Endpoint,
        owner: Arc<Authenticator>,
        metadata: Option<Arc<MetadataDocument>>,
    ) -> Result<(), ConfigError> {
        let at_path = self.0.entry(endpoint.path.clone()).or_default();
        let rival = at_path.iter().find(|known| {
            known.endpoint.host == endpoint.host
                && !(known.endpoint.is_shared && endpoint.is_shared)
        });
        if let Some(rival) = rival {
            let (name, path) = (&rival.owner.name, &endpoint.path);
            return Err(loader
                .error(&endpoint.at, format!("auth.{name} already answers {path}"))
                .help("give each a path of its own"));
        }

        at_path.push(OwnedEndpoint {
            endpoint,
            owner,
            metadata,
        });
        Ok(())
    }

    /// Whether `host` has a resource of its own, so that another host's does not speak for it.
    fn has_metadata_for(&self, host: &str) -> bool {
        let mut all = self.0.values().flatten();
        all.any(|known| known.metadata.is_some() && known.endpoint.host == host)
    }

    pub(super) fn has(&self, path: &str) -> bool {
        self.0.contains_key(path)
    }
}

impl<'a> Exchange<'a> {
    pub(super) fn find_endpoint(&self) -> Option<&'a OwnedEndpoint> {
        let head = &self.request.head;
        let endpoints = &self.gateway.endpoints;
        let at_path = match (endpoints.0.get(head.path), self.request.client.prefix) {
            (Some(at_path), _) => at_path,
            (None, "") => return None,
            // A path is published as browsers see it, before a proxy in front removes its start.
            (None, prefix) => endpoints.0.get(&[prefix, head.path].concat())?,
        };
        let host = host_of(self.request.client.host.unwrap_or(head.authority))?;

        // A proxy in front may have replaced the host, so a name that no route lists is no obstacle.
        let is_published = at_path.iter().any(|known| known.endpoint.host == host);
        if !is_published && self.has_route_for_its_host() {
            return None;
        }

        if !is_published && at_path[0].metadata.is_some() && endpoints.has_metadata_for(&host) {
            return None;
        }

        let mut owners = at_path
            .iter()
            .filter(|known| !is_published || known.endpoint.host == host);
        let addressed = owners
            .clone()
            .find(|known| known.owner.is_addressed_by(&self.request));
        addressed.or_else(|| owners.next())
    }

    fn has_route_for_its_host(&self) -> bool {
        let head = &self.request.head;
        let host = host_of(head.authority).unwrap_or_default();
        let routes = self.gateway.routes();
        let candidates = routes.candidates(&host, head.path);
        candidates.iter().any(|route| !route.hosts.is_empty())
    }

    /// `cors` and `csrf` are left to the method, which knows who may call it.
    pub(super) async fn stages_of_endpoint(
        &mut self,
        owned: &'a OwnedEndpoint,
        body: &mut dyn BodySource,
    ) -> Result<std::convert::Infallible, Halt> {
        let OwnedEndpoint {
            endpoint,
            owner,
            metadata,
        } = owned;
        let trace = |exchange: &Self, stage, result, text: &dyn std::fmt::Display| {
            let verdict = || (format!("{}: {text}", owner.name), Some(endpoint.at.clone()));
            exchange.request.trace(stage, result, verdict);
        };
        self.endpoint = Some(owned);
        let text = "the authenticator answers this path itself";
        trace(self, "route", StepResult::Passed, &text);

        self.redirect_to_https()?;
        self.check_address()?;
        self.throttle(Phase::Unidentified, body).await?;
        Reason::WrongMethod.unless(
            endpoint.methods.contains(self.request.head.method),
            "the authenticator's path is for other methods",
        )?;

        if let Some(document) = metadata {
            return Err(Halt::Respond(document.reply_to(&self.request.head).into()));
        }
        match owner.method.answer(&self.request).await {
            Ok(reply) => Err(Halt::Respond(reply.into())),
            Err(refusal) => {
                trace(self, "auth", StepResult::Refused, &refusal.detail);
                Err(refusal.by(&owner.name).into())
            }
        }
    }
}
