//! What every method for OAuth access tokens has: its keys, and its way through a request.

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use serde_json::Value;

use super::binding::{Binding, UsedProofs};
use super::credential::{first_credential, without_scheme};
use super::identity::Identity;
use super::method::{AuthMethod, Outcome, Proof};
use crate::config::Source;
use crate::envelope::Refusal;
use crate::request::{BodySource, RequestContext};

/// As `authenticator_table!`, and with `audience`, `binding`, `resource` and what belongs to them.
macro_rules! access_token_table {
    ($(#[$doc:meta])* pub struct $name:ident { $($own:tt)* }) => {
        $crate::config::auth::authenticator_table! {
            $(#[$doc])*
            pub struct $name {
                $($own)*
                /// Default: `resource`, or else any.
                pub audience: $crate::config::OneOrMany<String>,
                /// What is done about a token that is bound to a key or a certificate.
                pub binding: $crate::auth::binding::BindingMode,
                pub dpop: $crate::auth::binding::DpopConfig,
                /// Where a proxy in `server.trusted_proxies` puts the certificate that a token is bound to.
                pub forwarded_cert: Option<$crate::auth::forwarded_certificate::ForwardedConfig>,
                /// The API's public URL. Its metadata is published, and named in challenges.
                pub resource: Option<$crate::config::Secret>,
                pub resource_metadata: $crate::auth::resource::MetadataConfig,
            }
        }

        impl $name {
            pub fn binding_keys(&self) -> $crate::auth::binding::BindingKeys<'_> {
                $crate::auth::binding::BindingKeys {
                    mode: self.binding,
                    dpop: &self.dpop,
                    forwarded_cert: &self.forwarded_cert,
                }
            }

            pub fn resource_keys(&self) -> $crate::auth::resource::ResourceKeys<'_> {
                $crate::auth::resource::ResourceKeys {
                    resource: &self.resource,
                    metadata: &self.resource_metadata,
                    audience: &self.audience,
                }
            }

            pub fn compare_access_token_keys(
                &self,
                old: &Self,
                changes: &mut $crate::config::Changes,
            ) {
                self.binding_keys().compare_with(old.binding_keys(), changes);
                self.resource_keys().compare_with(old.resource_keys(), changes);
            }
        }
    };
}
pub(super) use access_token_table;

/// Says whose a token is, whoever has sent it.
pub trait TokenVerifier: Send + Sync {
    async fn verify(&self, request: &RequestContext<'_>, token: &str) -> Result<Proof, Refusal>;

    /// See [`AuthMethod::mock_identity`].
    async fn mock_identity(
        &self,
        request: &RequestContext<'_>,
        claims: &Value,
    ) -> Result<Arc<Identity>, Refusal>;
}

/// Finds a token, has it verified, and checks that its sender may use it.
pub struct AccessTokenMethod<V> {
    pub verifier: V,
    pub binding: Binding,
    pub sources: Vec<Source>,
    pub forwards_credentials: bool,
}

impl<V: TokenVerifier> AuthMethod for AccessTokenMethod<V> {
    fn sources(&self) -> &[Source] {
        &self.sources
    }

    fn forwards_credentials(&self) -> bool {
        self.forwards_credentials
    }

    fn challenge(&self) -> &'static str {
        "Bearer"
    }

    fn used_proofs(&self) -> Option<&UsedProofs> {
        self.binding.used_proofs()
    }

    fn authenticate<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        body: &'a mut dyn BodySource,
    ) -> LocalBoxFuture<'a, Result<Outcome, Refusal>> {
        Box::pin(async move {
            request.load_for(&self.sources, body).await?;
            let Some((source, value)) = first_credential(request, &self.sources)? else {
                return Ok(Outcome::Absent);
            };

            let token = without_scheme(source, &value);
            let proof = self.verifier.verify(request, token).await?;
            let bound = self.binding.check(request, token, &proof.identity).await;
            bound.map_err(proof.identity.naming())?;
            Ok(Outcome::Valid(proof))
        })
    }

    fn mock_identity<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        claims: &'a Value,
    ) -> LocalBoxFuture<'a, Result<Arc<Identity>, Refusal>> {
        Box::pin(async move {
            let identity = self.verifier.mock_identity(request, claims).await?;
            self.binding.check_mock(request, &identity)?;
            Ok(identity)
        })
    }
}
