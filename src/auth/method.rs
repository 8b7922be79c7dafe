//! What a way of authenticating implements. docs/architecture.md says how to add one.

use std::sync::Arc;

use futures_util::future::{LocalBoxFuture, ready};
use serde_json::Value;

use super::binding::UsedProofs;
use super::identity::Identity;
use super::setup::{Loaded, Setup, Warning};
use super::single_use::ReplayGuard;
use crate::config::{Changes, ConfigError, KeyPath, Source};
use crate::envelope::{Reason, Refusal};
use crate::request::{BodySource, Reply, RequestContext};

/// The `[auth.NAME]` table of one `type`.
pub trait MethodConfig {
    /// The kinds of warning that `check` may give of this method, by which they are acknowledged.
    const WARNINGS: &[&str] = &[];

    /// Reads the files and secrets that the table names. What `check` and `diff` should know of
    /// them is told to `setup`.
    fn compile(&self, setup: &mut Setup) -> Result<Box<dyn AuthMethod>, ConfigError>;

    /// Says what each of the method's own keys does to access when it changes from `old`.
    ///
    /// It destructures `self` with no `..`, so that a new key does not compile until it is classified.
    /// The keys that all types share are compared for it, as is all that was told to the setup.
    fn compare_with(&self, old: &Self, loaded: &Loaded, changes: &mut Changes);
}

/// A way of authenticating, compiled and ready for requests.
pub trait AuthMethod: Send + Sync {
    /// Where a request carries the credential. Look-alikes of these are kept from the backend.
    fn sources(&self) -> &[Source];

    /// What else of the request the method compares with the credential. Look-alikes of these are
    /// kept from the backend too.
    fn compared_sources(&self) -> &[Source] {
        &[]
    }

    /// Whether the backend gets the credential too, unless a route says otherwise.
    fn forwards_credentials(&self) -> bool;

    /// Whether the cookies among its sources are the gateway's own. A browser sends them to every
    /// route, so they are kept from every backend.
    fn owns_cookies(&self) -> bool {
        false
    }

    /// Whether a service judges the request by all its cookies, however it joins their parts. The
    /// backend must then get the same ones.
    fn shows_all_cookies(&self) -> bool {
        false
    }

    /// The scheme that a 401 names in `WWW-Authenticate` (RFC 9110 §11.6.1). A source that has a
    /// scheme of its own, such as `basic`, is offered by that one instead.
    fn challenge(&self) -> &'static str;

    /// The realm of a Basic challenge, if it is not the authenticator's name.
    fn realm(&self) -> Option<&str> {
        None
    }

    /// Finds the credential and verifies it. A credential that is there and is not good is an `Err`.
    ///
    /// A refusal may bring [its own reply](Refusal::with_reply). If its reason is `NoCredential`, it
    /// counts as [`Outcome::Absent`] does, so `"none"` beside it still admits the caller. See also
    /// [`RequestContext::add_response_header`].
    fn authenticate<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        body: &'a mut dyn BodySource,
    ) -> LocalBoxFuture<'a, Result<Outcome, Refusal>>;

    /// The identity that a genuine and current credential with these `claims` would prove, for
    /// `explain` and `test`. Every other check of the method still applies.
    fn mock_identity<'a>(
        &'a self,
        request: &'a RequestContext<'_>,
        claims: &'a Value,
    ) -> LocalBoxFuture<'a, Result<Arc<Identity>, Refusal>>;

    /// The claims for [`Self::mock_identity`], where the principal is all that a credential says.
    /// `replay` then judges a logged caller in full.
    fn claims_of(&self, _principal: &str) -> Option<Value> {
        None
    }

    /// Answers a request for one of the [`Endpoint`](super::Endpoint)s that the method has put in
    /// [`Facts::endpoints`](super::setup::Facts::endpoints). `explain` and `test` call it too.
    fn answer<'a>(
        &'a self,
        _request: &'a RequestContext<'_>,
    ) -> LocalBoxFuture<'a, Result<Reply, Refusal>> {
        Box::pin(ready(Err(Reason::NoRoute.because("no route matches"))))
    }

    /// Says that a request which used up this identity's single-use credential was forwarded, and
    /// is being answered with a 5xx or a 429.
    fn backend_failed(&self, _identity: &Identity) {}

    /// The records of its DPoP proofs, if it takes any.
    fn used_proofs(&self) -> Option<&UsedProofs> {
        None
    }

    /// What `check` should say of a route that takes this method.
    fn check_route(&self, _route: &RouteFacts) -> Option<Warning> {
        None
    }
}

/// What a method makes of a request, short of refusing it.
pub enum Outcome {
    /// The request has no credential of this kind.
    Absent,
    Valid(Proof),
}

/// A verified credential.
pub struct Proof {
    pub identity: Arc<Identity>,
    /// If the credential may be used only once.
    pub replay_guard: Option<ReplayGuard>,
}

impl From<Arc<Identity>> for Proof {
    fn from(identity: Arc<Identity>) -> Self {
        Self {
            identity,
            replay_guard: None,
        }
    }
}

/// What a method may know of a route, in order to warn of it.
pub struct RouteFacts<'r> {
    pub name: &'r str,
    /// The route's `match` key.
    pub at: &'r KeyPath,
    /// Whether a limit by IP is enforced before authentication.
    pub limited_by_ip: bool,
}
