//! The four kinds of credential, and the identity that each proves.

mod account;
mod api_key;
mod argon;
mod crl;
mod identity;
mod jwt;
mod jwt_keys;
mod key_set;
mod key_source;
pub mod keyfile;
mod mtls;
mod nip98;
mod postgres;
mod revocation;
mod single_use;
mod template;

use std::borrow::Cow;
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::config::auth::Auth;
use crate::config::{At, Fault, Loader, Source};
use crate::envelope::{Reason, Refusal, Wordings};
use crate::policy::{Exchange, Found, Mark, Upload};
use crate::store::Stores;
pub use identity::Identity;
use identity::Profile;
pub use jwt_keys::hmac_of;
pub use key_set::KeySet;
pub use mtls::{Certificate, ClientChain};
pub use single_use::Ticket;

const MAX_CREDENTIAL: usize = 32 << 10;

pub struct Authenticator {
    pub name: Arc<str>,
    pub config: Auth,
    pub wordings: Wordings,
    /// What it believes once its files and secrets are read: issuers, origins, keys and CAs.
    pub trust: Vec<(&'static str, String)>,
    /// Its revocations, likewise.
    pub distrust: Vec<(&'static str, String)>,
    pub cautions: Vec<Caution>,
    sources: Vec<Source>,
    method: Method,
}

/// What loading found that works, but that `check` warns of.
pub enum Caution {
    ShortSecret,
    PlaintextDatabase,
    PlaintextKeySet,
    /// With the CRL's issuer.
    StrayCrl(String),
}

enum Method {
    Jwt(Box<jwt::Jwt>),
    Nip98(Box<nip98::Nip98>),
    ApiKey(Box<api_key::ApiKeys>),
    Mtls(Box<mtls::Mtls>),
}

pub enum Attempt {
    Absent,
    /// With a ticket if the credential may be used only once.
    Valid(Arc<Identity>, Option<Ticket>),
    Invalid(Refusal),
}

type Proof = (Arc<Identity>, Option<Ticket>);

/// What each method is compiled with, and what it reports for `check` and `diff`.
struct Setup<'s, 'l> {
    loader: &'s mut Loader<'l>,
    at: &'s At,
    name: Arc<str>,
    stores: &'s Stores,
    trust: Vec<(&'static str, String)>,
    distrust: Vec<(&'static str, String)>,
    cautions: Vec<Caution>,
}

impl Authenticator {
    pub fn compile(
        loader: &mut Loader,
        at: &At,
        name: &str,
        config: &Auth,
        stores: &Stores,
    ) -> Result<Arc<Self>, Fault> {
        let common = config.common();
        let wordings = Wordings::compile::<()>(
            loader,
            &at.key("error_codes"),
            common.error_codes,
            &Default::default(),
        )?;
        loader.ensure(
            common.tenant_match.iter().all(Source::is_sent),
            &at.key("tenant_match"),
            "this is where the request names a tenant, such as \"header:X-Tenant\"",
        )?;
        let mut setup = Setup {
            loader,
            at,
            name: name.into(),
            stores,
            trust: Vec::new(),
            distrust: Vec::new(),
            cautions: Vec::new(),
        };
        let profile = Profile::compile(&setup, config)?;
        let or = |listed: &[Source], default| {
            if listed.is_empty() {
                vec![default]
            } else {
                listed.to_vec()
            }
        };
        let header = |name| Source::Header(http::HeaderName::from_static(name));
        let (sources, method) = match config {
            Auth::Jwt(auth) => (
                or(&auth.token, Source::Bearer),
                Method::Jwt(jwt::Jwt::compile(&mut setup, auth, profile)?.into()),
            ),
            Auth::ApiKey(auth) => (
                or(&auth.token, header("x-api-key")),
                Method::ApiKey(api_key::ApiKeys::compile(&mut setup, auth, profile)?.into()),
            ),
            Auth::Nip98(auth) => (
                vec![header("authorization")],
                Method::Nip98(nip98::Nip98::compile(&mut setup, auth, profile)?.into()),
            ),
            Auth::Mtls(auth) => (
                Vec::new(),
                Method::Mtls(mtls::Mtls::compile(&mut setup, auth, profile)?.into()),
            ),
        };
        setup.loader.ensure(
            sources.iter().all(Source::is_sent),
            &at.key("token"),
            "a credential comes from the request: bearer, or a header, cookie, query, path or body",
        )?;
        let Setup {
            name,
            trust,
            distrust,
            cautions,
            ..
        } = setup;
        Ok(Arc::new(Self {
            name,
            config: config.clone(),
            wordings,
            trust,
            distrust,
            cautions,
            sources,
            method,
        }))
    }

    pub async fn attempt(&self, exchange: &Exchange<'_>, upload: &mut dyn Upload) -> Attempt {
        let (identity, ticket) = match self.prove(exchange, upload).await {
            Ok(Some(proof)) => proof,
            Ok(None) => return Attempt::Absent,
            Err(refusal) => return Attempt::Invalid(refusal),
        };
        let named = self.config.common().tenant_match;
        if !named.is_empty() {
            if let Err(refusal) = exchange.load_for(named, upload).await {
                return Attempt::Invalid(refusal);
            }
            if exchange
                .read_agreed(named)
                .one()
                .is_none_or(|named| Some(&*named) != identity.tenant.as_deref())
            {
                return Attempt::Invalid(
                    Reason::WrongTenant
                        .because("the request does not name the credential's tenant"),
                );
            }
        }
        Attempt::Valid(identity, ticket)
    }

    async fn prove(
        &self,
        exchange: &Exchange<'_>,
        upload: &mut dyn Upload,
    ) -> Result<Option<Proof>, Refusal> {
        if let Some(stand_in) = exchange.rehearsal.and_then(|rehearsal| {
            rehearsal
                .stand_ins
                .iter()
                .find(|stand_in| *stand_in.auth == *self.name)
        }) {
            exchange.note("auth", Mark::Note, || {
                (
                    format!("{}: a stand-in is taken on trust", self.name),
                    Some(self.at()),
                )
            });
            let identity = match &self.method {
                Method::Jwt(jwt) => Box::pin(jwt.stand_in(exchange, &stand_in.claims)).await,
                Method::Nip98(nip98) => nip98.stand_in(&stand_in.claims),
                Method::ApiKey(keys) => keys.stand_in(&stand_in.claims),
                Method::Mtls(mtls) => mtls.stand_in(&stand_in.claims),
            };
            return Ok(Some((identity?, None)));
        }
        exchange.load_for(&self.sources, upload).await?;
        let found = match &self.method {
            Method::Mtls(mtls) => {
                return exchange
                    .request
                    .peer
                    .chain
                    .as_ref()
                    .map(|chain| Ok((mtls.verify(exchange, chain)?, None)))
                    .transpose();
            }
            Method::Nip98(_) => exchange.authorization("nostr"),
            _ => self
                .sources
                .iter()
                .map(|source| exchange.read(source))
                .find(|found| *found != Found::Absent)
                .unwrap_or(Found::Absent),
        };
        let credential: Cow<str> = match found {
            Found::Absent => return Ok(None),
            Found::Unclear => {
                return Err(Reason::MalformedCredential
                    .because("the credential is sent more than once, or is not text"));
            }
            Found::One(credential) => credential,
        };
        Reason::MalformedCredential.unless(
            credential.len() <= MAX_CREDENTIAL,
            "the credential is longer than 32 KiB",
        )?;
        Ok(match &self.method {
            Method::Jwt(jwt) => Some(jwt.verify(exchange, &credential).await?),
            Method::Nip98(nip98) => Some(nip98.verify(exchange, &credential, upload).await?),
            Method::ApiKey(keys) => Some((keys.verify(exchange, &credential).await?, None)),
            Method::Mtls(_) => None,
        })
    }

    pub fn at(&self) -> At {
        At::top("auth").key(&self.name)
    }

    /// Where a request carries the credential.
    pub fn sources(&self) -> &[Source] {
        &self.sources
    }

    pub fn forwards_credentials(&self) -> bool {
        match &self.config {
            Auth::Jwt(auth) => auth.forward_credentials.unwrap_or(true),
            Auth::Nip98(auth) => auth.forward_credentials.unwrap_or(true),
            Auth::ApiKey(auth) => auth.forward_credentials.unwrap_or(false),
            Auth::Mtls(_) => false,
        }
    }

    /// For `WWW-Authenticate`.
    pub fn scheme(&self) -> &'static str {
        match self.method {
            Method::Nip98(_) => "Nostr",
            Method::Mtls(_) => "Certificate",
            Method::ApiKey(_) if !self.sources.contains(&Source::Bearer) => "ApiKey",
            _ => "Bearer",
        }
    }

    pub fn key_set(&self) -> Option<&Arc<KeySet>> {
        match &self.method {
            Method::Jwt(jwt) => jwt.key_set(),
            _ => None,
        }
    }

    pub fn ca_subjects(&self) -> Vec<rustls::DistinguishedName> {
        match &self.method {
            Method::Mtls(mtls) => mtls.subjects.clone(),
            _ => Vec::new(),
        }
    }
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut digest = [0; 32];
    digest.copy_from_slice(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes).as_ref());
    digest
}

/// Names a key or a certificate without revealing it.
fn fingerprint(bytes: &[u8]) -> String {
    hex::encode(&sha256(&sha256(bytes))[..12])
}

/// Verified credentials by their text, within about 64 MiB. A reload starts it afresh.
type Verified<T> = Cache<Box<str>, T, ByLength>;

#[derive(Clone)]
struct ByLength;

impl<T> Weighter<Box<str>, T> for ByLength {
    /// Parsed claims take a few times the room of their text.
    fn weight(&self, credential: &Box<str>, _: &T) -> u64 {
        512 + 3 * credential.len() as u64
    }
}

fn verified<T: Clone>() -> Verified<T> {
    Cache::with_weighter(4096, 64 << 20, ByLength)
}
