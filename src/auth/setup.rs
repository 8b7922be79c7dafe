//! What a method is compiled with, and what it reports to the code that does not know it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::HeaderName;
use rustls::DistinguishedName;
use serde_json::Value;

use super::answer_headers::AnswerHeaders;
use super::endpoint::Endpoint;
use super::key_set::KeySet;
use super::offer::{BindingOffer, Resource};
use crate::base::sha256;
use crate::config::server::Listener;
use crate::config::{
    Changes, ClaimPath, ConfigError, Effect, KeyPath, Loader, Secret, SecretSource,
};
use crate::outbound::{LookupHealth, Store, Stores, find_store};

/// The compiling of one `[auth.NAME]`.
pub struct Setup<'s, 'l> {
    pub loader: &'s mut Loader<'l>,
    /// The authenticator's table.
    pub at: &'s KeyPath,
    pub name: Arc<str>,
    pub listeners: &'s [Listener],
    pub stores: &'s Stores,
    pub facts: Facts,
    /// The authenticator's table, as written.
    pub(super) table: &'s dyn fmt::Debug,
    /// Where its own start among [`Loader::inputs`].
    pub(super) first_input: usize,
}

impl Setup<'_, '_> {
    /// Stands for the authenticator's name, its whole table, and every file and secret that it has
    /// read so far. What [`Loader::keep`] keeps under this outlives no change of any of them.
    pub fn settings(&self) -> [u8; 32] {
        let inputs = &self.loader.inputs()[self.first_input..];
        sha256(format!("{:?}", (&self.name, self.table, inputs)).as_bytes())
    }

    /// Reports something that the authenticator believes, such as an issuer, a key or a CA.
    pub fn trusts(&mut self, kind: &'static str, name: impl Into<String>) {
        self.facts.trusted.push(Material {
            kind,
            name: name.into(),
        });
    }

    /// Offline a secret may be missing. It is then known by where it is kept.
    pub fn trusts_missing(&mut self, secret: &Secret) {
        match secret.table() {
            Some(SecretSource::Env(name)) => self.trusts("unset variable", name),
            Some(SecretSource::File(path)) => {
                self.trusts("unreadable key file", path.display().to_string());
            }
            None => {}
        }
    }

    /// Reports that the authenticator believes anything of this kind, so that naming some narrows.
    pub fn trusts_any(&mut self, kind: &'static str) {
        self.facts.trusted_kinds.push(kind);
    }

    /// Reports something whose coming and whose going may each let someone in, such as a CA with
    /// constraints, or a file that cannot be read.
    pub fn hinges_on(&mut self, kind: &'static str, name: impl Into<String>) {
        let name = name.into();
        self.trusts(kind, &name);
        self.facts.restraints.push(Material { kind, name });
    }

    /// Reports something that the authenticator refuses although it is genuine.
    pub fn revokes(&mut self, kind: &'static str, name: impl Into<String>) {
        self.facts.revoked.push(Material {
            kind,
            name: name.into(),
        });
    }

    /// Reports the file that `key` names, so that `diff` can compare what it holds.
    pub fn reads(&mut self, key: &'static str, file: Option<&Path>) {
        if let Some(digest) = file.and_then(|file| self.loader.digest(file)) {
            self.facts.files.insert(key, digest);
        }
    }

    /// Reports what loads, but is probably not what the operator meant.
    pub fn warn(&mut self, kind: &'static str, at: KeyPath, message: String, help: &'static str) {
        self.facts.warnings.push(Warning {
            kind,
            at,
            message,
            help,
        });
    }

    /// Warns if any of the `secrets` of this key is written in the config itself.
    pub fn warn_of_inline_secrets(&mut self, key: &str, secrets: &[Secret]) {
        if secrets.iter().any(|secret| secret.table().is_none()) {
            let message = format!("auth.{} has its secret in the config", self.name);
            let help = "use { env = \"NAME\" } or { file = \"path\" }";
            self.warn("inline-secret", self.at.key(key), message, help);
        }
    }

    /// The store that the `store` key of the table at `at` names, if it is set.
    pub fn store(
        &mut self,
        at: &KeyPath,
        name: Option<&str>,
    ) -> Result<Option<Arc<Store>>, ConfigError> {
        self.facts.stores.extend(name.map(String::from));

        let store = find_store(self.loader, at, name, self.stores)?;
        // What an authenticator keeps there is what it must refuse.
        Ok(store.inspect(|store| store.must_not_evict()))
    }
}

/// What an authenticator turned out to hold, once its files and secrets were read.
#[derive(Default)]
pub struct Facts {
    pub trusted: Vec<Material>,
    /// The kinds of which anything is trusted.
    pub trusted_kinds: Vec<&'static str>,
    /// Those of `trusted` that may also keep someone out.
    pub restraints: Vec<Material>,
    pub revoked: Vec<Material>,
    pub warnings: Vec<Warning>,
    pub lacks: Lacks,
    /// Set if strangers can get a credential that passes it.
    pub open_issuer: Option<OpenIssuer>,
    /// Set if it takes OAuth access tokens.
    pub tokens: Option<TokenFacts>,
    /// What `check` says of it, beside the routes.
    pub summary: Vec<String>,
    /// If it checks what tokens are bound to.
    pub binding: Option<BindingOffer>,
    /// The protected resource that it publishes.
    pub resource: Option<Resource>,
    /// The digests of files, by the key that names each.
    pub files: HashMap<&'static str, [u8; 32]>,
    /// The names of the stores that it uses.
    pub stores: Vec<String>,
    /// The issuers of the client certificates that it takes, which a TLS handshake names.
    pub client_cas: Vec<DistinguishedName>,
    /// Headers that it believes from trusted proxies alone, each with the key that names it.
    /// No backend gets them.
    pub proxy_headers: Vec<(KeyPath, HeaderName)>,
    /// Set if its claims are the headers of a service's answer.
    pub answer_headers: Option<AnswerHeaders>,
    /// The paths that it answers by itself.
    pub endpoints: Vec<Endpoint>,
    /// Published keys, without which the gateway is not ready.
    pub key_set: Option<Arc<KeySet>>,
    /// The remote services that it asks about credentials.
    pub lookups: Vec<Arc<LookupHealth>>,
}

/// A trusted issuer that signs for anyone.
pub struct OpenIssuer {
    /// The key that trusts it.
    pub key: &'static str,
    /// Such as "any Google account".
    pub signs_for: &'static str,
}

/// Which access tokens an authenticator takes.
pub struct TokenFacts {
    /// Whether it asks their provider, and checks no signature itself.
    pub asks_provider: bool,
    /// Empty for any.
    pub issuers: Vec<String>,
    pub require: BTreeMap<ClaimPath, Value>,
    pub require_present: Vec<ClaimPath>,
    /// A key by which it refuses a token that its issuer holds to be good, and which introspection
    /// does not have.
    pub own_check: Option<&'static str>,
}

/// What no identity from an authenticator can have.
#[derive(Clone, Copy, Default)]
pub struct Lacks {
    pub tenant: bool,
    pub roles: bool,
    pub scopes: bool,
    pub claims: bool,
    pub certificate: bool,
}

impl Lacks {
    /// What an anonymous caller lacks.
    pub const ALL: Self = Self {
        tenant: true,
        roles: true,
        scopes: true,
        claims: true,
        certificate: true,
    };

    /// What both lack.
    pub fn and(self, other: Self) -> Self {
        Self {
            tenant: self.tenant && other.tenant,
            roles: self.roles && other.roles,
            scopes: self.scopes && other.scopes,
            claims: self.claims && other.claims,
            certificate: self.certificate && other.certificate,
        }
    }
}

/// One thing that is trusted or revoked, named without revealing it.
#[derive(PartialEq, Eq, Hash)]
pub struct Material {
    kind: &'static str,
    name: String,
}

impl fmt::Display for Material {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}

/// Something for `check` to say.
pub struct Warning {
    /// By which it is acknowledged.
    pub kind: &'static str,
    pub at: KeyPath,
    pub message: String,
    pub help: &'static str,
}

/// What two versions of an authenticator loaded. `diff` runs without secrets, so a file may be
/// missing; its setting must then be compared in place of its contents.
pub struct Loaded<'f> {
    pub old: &'f Facts,
    pub new: &'f Facts,
}

impl Loaded<'_> {
    /// Whether both versions loaded some material of this kind.
    pub fn both_have(&self, kind: &str) -> bool {
        self.old.count(kind) > 0 && self.new.count(kind) > 0
    }

    /// A file of which any change may widen access. Its name counts only if it was not read.
    pub fn file_must_stay(
        &self,
        key: &str,
        old: &Option<PathBuf>,
        new: &Option<PathBuf>,
        changes: &mut Changes,
    ) {
        match (self.old.files.get(key), self.new.files.get(key)) {
            (Some(old), Some(new)) => changes.must_stay(key, old, new),
            _ => changes.must_stay(key, old, new),
        }
    }

    pub(super) fn compare(&self, changes: &mut Changes) {
        let (old, new) = (self.old, self.new);
        for material in only_in(&new.trusted, &old.trusted) {
            let effect = Effect::wider_unless(old.trusted_kinds.contains(&material.kind));
            changes.push(effect, format!("now trusts the {material}"));
        }
        for material in only_in(&old.trusted, &new.trusted) {
            changes.push(Effect::NoWider, format!("no longer trusts the {material}"));
        }
        for material in only_in(&old.restraints, &new.restraints) {
            let text = format!("is no longer held back by the {material}");
            changes.push(Effect::Wider, text);
        }
        for material in only_in(&old.revoked, &new.revoked) {
            changes.push(Effect::Wider, format!("lifts the revoked {material}"));
        }
        for material in only_in(&new.revoked, &old.revoked) {
            changes.push(Effect::NoWider, format!("adds the revoked {material}"));
        }
    }
}

impl Facts {
    /// Whether its `binding` refuses tokens that `other`'s lets pass.
    pub fn binds_more_than(&self, other: &Self) -> bool {
        let level = |facts: &Self| facts.binding.as_ref().map(|offer| offer.is_required);
        level(self) > level(other)
    }

    /// How much trusted material there is of this kind.
    fn count(&self, kind: &str) -> usize {
        self.trusted
            .iter()
            .filter(|material| material.kind == kind)
            .count()
    }
}

fn only_in<'m>(ours: &'m [Material], theirs: &'m [Material]) -> impl Iterator<Item = &'m Material> {
    let theirs: HashSet<_> = theirs.iter().collect();
    ours.iter()
        .filter(move |material| !theirs.contains(material))
}
